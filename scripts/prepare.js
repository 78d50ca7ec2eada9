// npm runs this to install from git, to pack, and to link a folder. A tarball is built already.
import { existsSync } from 'node:fs';

if (existsSync(new URL('build.js', import.meta.url))) {
  process.argv.push('--types');
  await import('./build.js');
}
