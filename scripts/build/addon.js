// Compiles native/ into dist/native/belltrap.node.
import { execFileSync } from 'node:child_process';
import { mkdirSync } from 'node:fs';
import headers from 'node-api-headers';
import { CC, filesIn, isFresh, run, WARNINGS, writeIfChanged } from './tools.js';

const OUTPUT = 'dist/native/belltrap.node';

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
  const files = filesIn('native');
  if (isFresh(OUTPUT, files)) return;
  writeSyscallTable();
  mkdirSync('dist/native', { recursive: true });
  await run(CC, [
    ...['-std=gnu11', '-O2', '-shared', '-fPIC', '-pthread', '-fvisibility=hidden', ...WARNINGS],
    ...['-D_GNU_SOURCE', '-Ibuild', '-isystem', headers.include_dir, '-o', OUTPUT],
    ...files.filter((file) => file.endsWith('.c')),
  ]);
}
