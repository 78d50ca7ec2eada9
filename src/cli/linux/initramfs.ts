import { readFileSync } from 'node:fs';
import { basename } from 'node:path';
import { CpioArchive } from './cpio.js';
import { type DebianKernel, fetchBusybox, type Progress } from './debian.js';
import { resolveModules } from './modules.js';
import { runTool } from './run-tool.js';

/** What goes into a BusyBox initramfs. */
export interface InitramfsContents {
  readonly kernel: DebianKernel;
  /** Shell commands, run as process 1 once /dev, /proc and /sys are mounted and modules loaded. */
  readonly script: string;
  readonly modules?: readonly string[];
  /** Paths of host programs. Each goes into /usr/bin, and its libraries come along. */
  readonly programs?: readonly string[];
  /** Further files, by their path in the guest. */
  readonly files?: Readonly<Record<string, string | Uint8Array>>;
}

const PROLOGUE = `#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/usr/bin:/bin HOME=/root
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys`;

async function addProgram(archive: CpioArchive, path: string): Promise<void> {
  archive.addFile(`/usr/bin/${basename(path)}`, readFileSync(path));
  // ldd fails for a script or a static program, which need no libraries.
  const listing = await runTool('ldd', [path]).catch(() => '');
  for (const [library] of listing.toString().matchAll(/\/\S+(?= \(0x)/g)) {
    archive.addFile(library, readFileSync(library));
  }
}

/** Left uncompressed: an emulated CPU takes longer to inflate it than the host takes to copy it. */
export async function buildInitramfs(
  { kernel, script, modules = [], programs = [], files = {} }: InitramfsContents,
  progress?: Progress,
): Promise<Buffer> {
  const archive = new CpioArchive();
  for (const folder of ['dev', 'proc', 'sys', 'tmp', 'mnt', 'root']) archive.addFolder(folder);
  archive.addFile('/bin/busybox', readFileSync(await fetchBusybox(progress)));
  const init = [PROLOGUE];
  for (const [name, image] of await resolveModules(kernel, modules)) {
    archive.addFile(`/modules/${name}.ko`, image, 0o644);
    init.push(`insmod /modules/${name}.ko`);
  }
  for (const program of programs) await addProgram(archive, program);
  for (const [path, data] of Object.entries(files)) archive.addFile(path, data);
  archive.addFile('/init', [...init, script, ''].join('\n'));
  return archive.toBuffer();
}
