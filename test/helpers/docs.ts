import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { ROOT } from './process.js';

/** Writes out each block of a page that starts with `// NAME.ts`, and gives the names. */
export function extractCode(page, folder) {
  mkdirSync(folder, { recursive: true });
  const blocks = [...readFileSync(ROOT + page, 'utf8').matchAll(/^```ts\n(.*?)^```/gms)];
  return blocks.map(([, code]) => {
    const [, name] = /^\/\/ (\S+\.ts)\n/.exec(code);
    writeFileSync(`${folder}/${name}`, code);
    return name;
  });
}
