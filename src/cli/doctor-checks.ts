// Each check loads what it needs by itself, so that a broken addon is a finding and not a crash.
import { accessSync, closeSync, constants } from 'node:fs';
import { join } from 'node:path';
import { withDeadline } from '../base/deadline.js';
import { BelltrapError, reasonOf } from '../base/errors.js';
import { packagePath } from '../base/package-root.js';
import { MiB } from '../base/size.js';

/** One thing that a host may or may not be able to do. */
export interface Check {
  readonly name: string;
  /** Whether Belltrap is of no use without it. */
  readonly essential?: boolean;
  /** Gives what it found, or throws the cause and the remedy. */
  run(): string | Promise<string>;
}

const MIN_NODE = { major: 20, minor: 19 };
const GUEST_DEADLINE_MS = 60_000;
const IO_URING_PARAMS_SIZE = 120;

const unfit = (message: string): Error => new BelltrapError('HOST_UNFIT', message);

function checkNode(): string {
  const [major = 0, minor = 0] = process.versions.node.split('.').map(Number);
  const ahead = major - MIN_NODE.major || minor - MIN_NODE.minor;
  if (ahead >= 0) return `${process.version} on ${process.platform} ${process.arch}`;
  throw unfit(
    `${process.version} is too old: install ${MIN_NODE.major}.${MIN_NODE.minor} or later`,
  );
}

async function checkDevices(): Promise<string> {
  const { launchDevice } = await import('../component/launch-device.js');
  await using link = await launchDevice('rng', {}, { id: 'rng' });
  return `an entropy device started as process ${link.pid}, and answered`;
}

async function checkSmallGuests(): Promise<string> {
  const { ControlLoop } = await import('../vmm/control/control-loop.js');
  await using loop = new ControlLoop();
  await loop.send('vm.create', {
    payload: { kernel: packagePath('dist/guest.elf'), cmdline: 'program=power-off' },
    memory: { size: 16 * MiB },
    console: { mode: 'Off' },
  });
  await loop.send('vm.boot');
  await withDeadline(loop.guestStopped(), GUEST_DEADLINE_MS, () =>
    unfit("the embedded guest never powered off: look for KVM's messages in dmesg"),
  );
  return 'the embedded guest booted and powered off';
}

async function checkLinuxGuests(): Promise<string> {
  const { probeKvm } = await import('../vmm/kvm/host.js');
  const { usable, problem } = probeKvm();
  if (problem) throw unfit(usable ? problem : 'that needs KVM: see the line above');
  return 'KVM has hardware virtualisation';
}

async function checkIoUring(): Promise<string> {
  const { syscall } = await import('../sys/syscall.js');
  try {
    closeSync(syscall('io_uring_setup')(1, new Uint8Array(IO_URING_PARAMS_SIZE)));
  } catch (error) {
    const remedy = "allow it in the container's seccomp profile and in kernel.io_uring_disabled";
    throw unfit(`${reasonOf(error)}, so disks use threads: ${remedy}`);
  }
  return 'allowed';
}

async function checkSeccomp(): Promise<string> {
  const { hasSeccomp } = await import('../sys/confine/seccomp.js');
  if (hasSeccomp()) return "devices' system calls are filtered";
  throw unfit('devices can make any system call: use a kernel with CONFIG_SECCOMP_FILTER');
}

async function checkLandlock(): Promise<string> {
  const { landlockVersion } = await import('../sys/confine/landlock.js');
  const version = landlockVersion();
  if (version > 0) return `version ${version}: devices open only the paths that they declare`;
  throw unfit("devices can open any file of their user's: add landlock to the kernel's lsm= list");
}

function findProgram(name: string, debianPackage: string): string {
  for (const folder of process.env.PATH?.split(':') ?? []) {
    try {
      accessSync(join(folder, name), constants.X_OK);
      return join(folder, name);
    } catch {
      // Not in this folder.
    }
  }
  throw unfit(`${name} is not on PATH: install it (Debian: ${debianPackage})`);
}

/** In the order in which they are shown. */
export const CHECKS: readonly Check[] = [
  { name: 'Node', essential: true, run: checkNode },
  { name: 'Device processes', essential: true, run: checkDevices },
  { name: 'Small guests on KVM', run: checkSmallGuests },
  { name: 'Linux on KVM', run: checkLinuxGuests },
  { name: 'QEMU', run: () => findProgram('qemu-system-x86_64', 'qemu-system-x86') },
  { name: 'io_uring', run: checkIoUring },
  { name: 'seccomp', run: checkSeccomp },
  { name: 'Landlock', run: checkLandlock },
];
