// Compiles native/ into the addon and the warden, in dist/native.
import { execFileSync } from 'node:child_process';
import { mkdirSync } from 'node:fs';
import headers from 'node-api-headers';
import { CC, filesIn, isFresh, run, WARNINGS, writeIfChanged } from './tools.js';

const OUTPUT = 'dist/native/belltrap.node';
const WARDEN = 'dist/native/belltrap-warden';
const FLAGS = ['-std=gnu11', '-O2', '-D_GNU_SOURCE', ...WARNINGS];

const sourcesOf = (files) => files.filter((file) => file.endsWith('.c'));

/** System call numbers differ by architecture, so they come from this host's headers. */
function writeSyscallTable() {
  let macros;
  try {
    macros = execFileSync(CC, ['-dM', '-E', '-x', 'c', '-'], { input: '#include <sys/syscall.h>' });
  } catch {
    throw new Error(`cannot run ${CC}: install a C toolchain (Debian: build-essential)`);
  }
  const names = [...String(macros).matchAll(/^#define __NR_(\w+) /gm)].map((match) => match[1]);
  const rows = names.sort().map((name) => `{"${name}", __NR_${name}},\n`);
  writeIfChanged('build/syscall-table.h', rows.join(''));
}

export async function buildAddon() {
  const [addon, warden] = [filesIn('native'), filesIn('native/warden')];
  if ([OUTPUT, WARDEN].every((output) => isFresh(output, [...addon, ...warden]))) return;
  writeSyscallTable();
  mkdirSync('dist/native', { recursive: true });
  await Promise.all([
    run(CC, [
      ...[...FLAGS, '-shared', '-fPIC', '-pthread', '-fvisibility=hidden'],
      ...['-Ibuild', '-isystem', headers.include_dir, '-o', OUTPUT, ...sourcesOf(addon)],
    ]),
    run(CC, [...FLAGS, '-o', WARDEN, ...sourcesOf(warden)]),
  ]);
}
