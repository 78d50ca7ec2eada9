import { readdirSync, readFileSync } from 'node:fs';
import { writeIfChanged } from './tools.js';

/** The bundles hold other packages' code, so their licences go with them. */
export function writeNotices({ inputs }) {
  const folders = Object.keys(inputs).map(
    (path) => /.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0],
  );
  const notices = [...new Set(folders.filter(Boolean))].sort().map((folder) => {
    const { name, version, license } = JSON.parse(readFileSync(`${folder}/package.json`, 'utf8'));
    const file = readdirSync(folder).find((each) => /^licen[cs]e/i.test(each));
    return `${name} ${version} (${license})\n\n${file ? readFileSync(`${folder}/${file}`, 'utf8') : ''}`;
  });
  writeIfChanged('dist/NOTICES.txt', notices.join(`\n${'-'.repeat(80)}\n\n`));
}
