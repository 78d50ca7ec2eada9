import { closeSync, existsSync, openSync } from 'node:fs';
import { codeOf, reasonOf } from '../../base/errors.js';
import { ioctl } from '../../sys/fd.js';
import { MachineError } from '../errors.js';
import { Kvm, KVM_API_VERSION, REQUIRED_CAPABILITIES } from './abi.js';

/** What this host's KVM can run. */
export interface KvmSupport {
  /** Whether it runs guests at all. */
  readonly usable: boolean;
  /** Whether it runs an unmodified Linux kernel. */
  readonly runsLinux: boolean;
  /** If either is false: the cause and the remedy, in one line. */
  readonly problem?: string;
}

const PVM_PROBLEM =
  "this host's KVM is the PVM kind, which runs small guests but not a stock Linux kernel: " +
  'use a host with VT-x or AMD-V';

function remedyFor(error: unknown): string {
  const denied = codeOf(error) === 'EACCES' || codeOf(error) === 'EPERM';
  return denied
    ? "join its group ('sudo usermod -aG kvm $USER') and log in again"
    : "turn on virtualisation and load kvm_intel or kvm_amd; give a container '--device /dev/kvm'";
}

/** Opens the KVM device and checks that it has all that the monitor needs. */
export function openKvm(path = '/dev/kvm'): number {
  if (process.arch !== 'x64') {
    throw new MachineError('HOST_UNFIT', `the monitor needs an x86-64 host, not ${process.arch}`);
  }
  let fd: number | undefined;
  try {
    const kvm = (fd = openSync(path, 'r+'));
    const version = ioctl(kvm, Kvm.GetApiVersion);
    const lacking = Object.entries(REQUIRED_CAPABILITIES)
      .filter(([, number]) => ioctl(kvm, Kvm.CheckExtension, number) === 0)
      .map(([name]) => `KVM_CAP_${name}`);
    if (version !== KVM_API_VERSION) lacking.push(`API version ${KVM_API_VERSION}`);
    if (lacking.length === 0) return kvm;
    throw new MachineError('HOST_UNFIT', `KVM lacks ${lacking.join(', ')}: use a newer kernel`);
  } catch (cause) {
    if (fd !== undefined) closeSync(fd);
    if (cause instanceof MachineError) throw cause;
    const message = `cannot use ${path} (${reasonOf(cause)}): ${remedyFor(cause)}`;
    throw new MachineError('HOST_UNFIT', message, { cause });
  }
}

/** Looks at this host's KVM, without making a VM. */
export function probeKvm(path?: string): KvmSupport {
  try {
    closeSync(openKvm(path));
  } catch (error) {
    return { usable: false, runsLinux: false, problem: reasonOf(error) };
  }
  // PVM interprets a guest's ring 0, slowly and not every instruction of it.
  if (existsSync('/sys/module/kvm_pvm')) {
    return { usable: true, runsLinux: false, problem: PVM_PROBLEM };
  }
  return { usable: true, runsLinux: true };
}
