// A guest's clocks stand still while it is paused, and so while it is saved or moved.
import { ioctl } from '../../../sys/fd.js';
import { rawSyscall } from '../../../sys/syscall.js';
import { MachineError } from '../../errors.js';
import { ClockData, KvmX86 } from './kvm-abi.js';
import { Msr, readMsr, writeMsr } from './msrs.js';

const tryIoctl = rawSyscall('ioctl');

/** KVM takes a TSC within a second of the last one for an attempt to match it. This is further. */
const FAR_AWAY = 2n ** 40n;

/** One vCPU's time stamp counter, and the value of it at which its timer fires, or 0. */
export interface CpuTime {
  readonly tsc: bigint;
  readonly deadline: bigint;
}

/** The moment at which a guest stopped. */
export interface GuestTime {
  /** Of KVM's paravirtual clock. */
  readonly nanoseconds: bigint;
  /** By vCPU. */
  readonly cpus: ReadonlyMap<number, CpuTime>;
}

type Cpus = readonly { readonly id: number; readonly fd: number }[];

/** No vCPU may be running. */
export function readTime(vmFd: number, cpus: Cpus): GuestTime {
  const times = cpus.map(({ id, fd }) => {
    const [tsc = 0n, deadline = 0n] = [readMsr(fd, Msr.Tsc), readMsr(fd, Msr.TscDeadline)];
    return [id, { tsc, deadline }] as const;
  });
  const clock = Buffer.alloc(ClockData.size);
  ioctl(vmFd, KvmX86.GetClock, clock);
  return { nanoseconds: ClockData.read(clock).nanoseconds, cpus: new Map(times) };
}

/** Makes it that moment again. A deadline means nothing until its TSC is set, so that comes first. */
export function setTime(vmFd: number, cpus: Cpus, time: GuestTime): void {
  const [first, boot] = [cpus[0], time.cpus.get(0)];
  if (!first || !boot) return;
  writeMsr(first.fd, Msr.Tsc, BigInt.asUintN(64, boot.tsc + FAR_AWAY));
  for (const { id, fd } of cpus) writeMsr(fd, Msr.Tsc, (time.cpus.get(id) ?? boot).tsc);
  for (const { id, fd } of cpus) {
    const deadline = time.cpus.get(id)?.deadline;
    if (deadline) writeMsr(fd, Msr.TscDeadline, deadline);
    // Quiets the guest's watchdogs. It fails for a guest that does not use KVM's clock.
    tryIoctl(fd, KvmX86.NoteClockPause);
  }
  ioctl(vmFd, KvmX86.SetClock, ClockData.encode({ nanoseconds: time.nanoseconds }));
}

/** A guest measures its TSC's rate only once, so it must keep it. 0 is for any. Gives the rate. */
export function matchTscRate(fd: number, khz: number): number {
  const own = Math.max(tryIoctl(fd, KvmX86.GetTscKhz), 0);
  if (khz === 0 || khz === own) return own;
  if (tryIoctl(fd, KvmX86.SetTscKhz, khz) === 0) return khz;
  const cause = `the guest's TSC runs at ${khz} kHz, and this CPU cannot scale its ${own}`;
  throw new MachineError('HOST_UNFIT', `${cause}: use a host like the one that it booted on`);
}
