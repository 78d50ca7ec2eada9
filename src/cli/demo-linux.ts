// `belltrap demo --linux`: Debian's kernel and BusyBox, on a disk that our block process serves.
import { readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { BelltrapError } from '../base/errors.js';
import { log } from '../base/log.js';
import { MiB } from '../base/size.js';
import { parseGroup } from '../vmm/config/flags.js';
import { parseVmConfig } from '../vmm/config/parse.js';
import { fetchKernel } from './linux/debian.js';
import { buildInitramfs } from './linux/initramfs.js';
import { runVm } from './run-monitor.js';

const IMAGE_SIZE = 256 * MiB;
const MODULES = [
  'virtio_pci',
  'virtio_mmio',
  'virtio_blk',
  'virtio_console',
  'virtio-rng',
  'virtio_net',
  'virtiofs',
];
/** Skips what is slow, or misfires, on a software CPU. */
const CMDLINE = 'console=ttyS0 quiet no_timer_check cryptomgr.notests mitigations=off';

/** The kernel's messages and the exit status go to ttyS0, so that hvc0 has the user's output only. */
const INIT = `
mke2fs /dev/vda >/dev/null && mount -t ext4 /dev/vda /mnt && cd /mnt
setsid sh -c 'exec sh /session <>/dev/hvc0 >&0 2>&0'
echo "exit status $?"
cd /; umount /mnt
stty onlcr
poweroff -f`;

const SHELL = `
echo "Linux $(uname -r). /mnt is on /dev/vda, which a Belltrap process serves. Leave with 'exit'."
export PS1='belltrap:\\w# '
exec sh`;

function session(command: string | undefined): string {
  if (command === undefined) return SHELL;
  // A terminal needs the carriage returns, and a pipe should get the bytes as they are.
  return `stty -echo ${process.stdout.isTTY ? '' : '-opost'}\nexec sh /command </dev/null`;
}

export interface LinuxDemo {
  /** Where the image and the initramfs go. */
  readonly folder: string;
  readonly transport: 'pci' | 'mmio';
  readonly hypervisor: 'Auto' | 'Qemu';
  /** Runs in place of a shell. */
  readonly command: string | undefined;
  /** A user's device, as `run --component` takes it. */
  readonly component: string | undefined;
}

/** Gives the status of the shell or the command. */
export async function runLinuxDemo(demo: LinuxDemo): Promise<number> {
  const { folder, transport, hypervisor, command, component } = demo;
  const components = component === undefined ? [] : [parseGroup('component', component)];
  const progress = (step: string): void => log.notice(step);
  const [initramfs, image, messages] = ['initramfs', 'disk.img', 'serial'].map((name) =>
    join(folder, name),
  ) as [string, string, string];
  const kernel = await fetchKernel('cloud', progress);
  const files = { '/session': session(command), '/command': command ?? '' };
  const contents = { kernel, modules: MODULES, script: INIT, files };
  writeFileSync(initramfs, await buildInitramfs(contents, progress));
  writeFileSync(image, '');
  truncateSync(image, IMAGE_SIZE);
  if (command === undefined) progress(`booting Linux ${kernel.release}`);
  await runVm(
    parseVmConfig({
      payload: { kernel: kernel.bzImage, initramfs, cmdline: CMDLINE },
      hypervisor,
      disks: [{ path: image }],
      components,
      serial: { mode: 'File', file: messages },
      transport: transport === 'pci' ? 'Pci' : 'Mmio',
    }),
  );
  const said = readFileSync(messages, 'utf8');
  const status = /^exit status (\d+)/m.exec(said)?.[1];
  if (status !== undefined) return Number(status);
  // The user may power the guest off from its shell.
  if (said.includes('Power down')) return 0;
  const last = said.trim().split('\n').at(-1)!;
  throw new BelltrapError('DEMO_FAILED', `the guest stopped before its shell did: ${last}`);
}
