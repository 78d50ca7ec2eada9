// Installs the locked dependencies unless they are already there. Needs nothing but Node.
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const json = (path) => JSON.parse(readFileSync(path, 'utf8'));
const missing = Object.entries(json('package-lock.json').packages).some(([path, wanted]) => {
  if (path === '' || wanted.optional) return false;
  const manifest = `${path}/package.json`;
  return !existsSync(manifest) || json(manifest).version !== wanted.version;
});
if (missing) {
  execFileSync('npm', ['ci', '--include=dev', '--ignore-scripts', '--no-audit', '--no-fund'], {
    stdio: 'inherit',
  });
}
