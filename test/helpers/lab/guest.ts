import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll } from 'vitest';
import { buildInitramfs } from '../../../src/cli/linux/initramfs.js';
import { which } from '../needs.js';
import { debianKernel } from './kernel.js';

/** Kernel arguments that skip what is slow on an emulated CPU and of no use to a test. */
export const FAST_BOOT = [
  'quiet mitigations=off cryptomgr.notests no_timer_check tsc=reliable init_on_alloc=0 audit=0',
  // QEMU translates a program anew for each address that it is loaded at.
  'lsm=capability random.trust_cpu=on norandmaps',
].join(' ');

/** The shell functions `report` and `check`. */
export const SHELL_FUNCTIONS = readFileSync(new URL('results.sh', import.meta.url), 'utf8');

const folders = [];
afterAll(() => folders.forEach((folder) => rmSync(folder, { recursive: true, force: true })));

/** A fresh folder that lasts to the end of the test file, so `beforeAll` can use it too. */
export function labFolder() {
  folders.push(mkdtempSync(join(tmpdir(), 'bt-')));
  return folders.at(-1);
}

/**
 * Builds a guest that runs a BusyBox shell script, reports its status as `exit`, and powers off.
 * Gives the paths `{ bzImage, elf, initramfs }`. `virtio_pci` is always loaded.
 */
export async function linuxGuest({
  script,
  modules = [],
  programs = [],
  files = {},
  flavour = 'cloud',
}) {
  const kernel = await debianKernel(flavour);
  const missing = programs.find((program) => !which(program));
  if (missing) throw new Error(`${missing} is not installed: call needs() first`);
  const initramfs = join(labFolder(), 'initramfs');
  const archive = await buildInitramfs({
    kernel,
    modules: ['virtio_pci', ...modules],
    programs: programs.map(which),
    files: { ...files, '/test.sh': `${SHELL_FUNCTIONS}\n${script}\n` },
    // stty returns once the console has sent everything, which poweroff does not wait for.
    script: 'sh /test.sh; echo "@@exit=$?@@"; stty onlcr 2>/dev/null; poweroff -f',
  });
  writeFileSync(initramfs, archive);
  return { bzImage: kernel.bzImage, elf: kernel.elf, initramfs };
}
