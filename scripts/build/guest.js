// Compiles guest/ into dist/guest.elf.
import { mkdirSync } from 'node:fs';
import { CC, filesIn, isFresh, run, WARNINGS } from './tools.js';

const OUTPUT = 'dist/guest.elf';

export async function buildGuest() {
  const files = filesIn('guest');
  // The monitor, which is all that runs it, is for x86-64 alone.
  if (process.arch !== 'x64' || isFresh(OUTPUT, files)) return;
  mkdirSync('dist', { recursive: true });
  await run(CC, [
    ...['-std=gnu11', '-O2', ...WARNINGS, '-ffreestanding', '-nostdlib', '-static'],
    ...['-mgeneral-regs-only', '-mno-red-zone', '-fno-strict-aliasing'],
    // Undoes the hardening that distributions turn on, which needs a C library or a loader.
    ...['-fno-pie', '-no-pie', '-fno-stack-protector', '-fcf-protection=none'],
    ...['-Wl,-T,guest/guest.ld,--build-id=none,-z,max-page-size=4096', '-o', OUTPUT],
    ...files.filter((file) => /\.[cS]$/.test(file)),
  ]);
}
