// A vCPU's state, as KVM gives and takes it. The vCPU must be out of the guest.
import { reasonOf } from '../../../base/errors.js';
import { hex } from '../../../base/size.js';
import type { MsrValue, VcpuState } from '../../../generated/snapshot.js';
import { ioctl } from '../../../sys/fd.js';
import { checkSaved, MachineError } from '../../errors.js';
import { Kvm, kvmRequest } from '../../kvm/abi.js';
import { CAP_NESTED_STATE, KvmX86, NestedHeader, VCPU_PARTS } from './kvm-abi.js';
import { Msr, readMsr, writeMsr } from './msrs.js';

type Part = keyof typeof VCPU_PARTS;
type Registers = Omit<VcpuState, 'tsc' | 'tscDeadline'>;

const MAX_MSRS = 1024;
const span = (first: number, count: number): number[] =>
  Array.from({ length: count }, (_, i) => first + i);
/** KVM's list leaves them out. */
const MTRRS = [0x2ff, 0x250, 0x258, 0x259, ...span(0x268, 8), ...span(0x200, 16)];
/** No guest of ours is offered these. */
const HYPER_V = { first: 0x4000_0000, last: 0x4000_01ff };

/** The MSRs that are saved on this host. The clocks' are saved when the guest pauses. */
export function savedMsrs(systemFd: number): number[] {
  const list = new Uint32Array(1 + MAX_MSRS).fill(MAX_MSRS, 0, 1);
  ioctl(systemFd, KvmX86.GetMsrIndexList, list);
  return [...new Set([...list.subarray(1, 1 + list[0]!), ...MTRRS])].filter(isSaved);
}

function isSaved(index: number): boolean {
  return (
    index !== Msr.Tsc &&
    index !== Msr.TscDeadline &&
    (index < HYPER_V.first || index > HYPER_V.last)
  );
}

export function readPart(fd: number, name: Part): Buffer {
  const part = VCPU_PARTS[name];
  const bytes = Buffer.alloc(part.size);
  ioctl(fd, kvmRequest(part.get, 'read', part), bytes);
  return bytes;
}

/** The most that the state of a guest's own guest can have; 0 if KVM cannot save it. */
export const nestedStateSize = (systemFd: number): number =>
  ioctl(systemFd, Kvm.CheckExtension, CAP_NESTED_STATE);

function readNested(fd: number, most: number): Buffer {
  const bytes = Buffer.alloc(most);
  if (most === 0) return bytes;
  NestedHeader.write(bytes, 0, { size: most });
  ioctl(fd, KvmX86.GetNestedState, bytes);
  return bytes.subarray(0, NestedHeader.read(bytes).size);
}

/** `mpState` is first, since reading it delivers a start-up interrupt that changes the rest. */
export function saveVcpu(fd: number, indices: readonly number[], nestedSize: number): Registers {
  const parts = Object.keys(VCPU_PARTS).map((name) => [name, readPart(fd, name as Part)]);
  const msrs = indices.flatMap((index) => {
    const value = readMsr(fd, index);
    return value === undefined ? [] : { index, value };
  });
  return {
    ...(Object.fromEntries(parts) as Record<Part, Buffer>),
    msrs,
    nestedState: readNested(fd, nestedSize),
  };
}

/** KVM checks the values, as it would the guest's own. It takes the size on trust. */
export function giveToKvm(
  fd: number,
  request: number,
  bytes: Uint8Array,
  size: number,
  what: string,
): void {
  checkSaved(bytes.length === size, `the size of ${what}`);
  try {
    ioctl(fd, request, bytes);
  } catch (cause) {
    const message = `KVM refuses the saved ${what} (${reasonOf(cause)}): use a host like the one that saved it`;
    throw new MachineError('HOST_UNFIT', message, { cause });
  }
}

export function writePart(fd: number, name: Part, bytes: Uint8Array): void {
  const part = VCPU_PARTS[name];
  giveToKvm(fd, kvmRequest(part.get + 1, 'write', part), bytes, part.size, `vCPU's ${name}`);
}

function restoreMsrs(fd: number, msrs: readonly MsrValue[]): void {
  checkSaved(
    msrs.length <= MAX_MSRS && msrs.every(({ index }) => isSaved(index)),
    'its list of MSRs',
  );
  for (const { index, value } of msrs) {
    // Some can only be read, and some are of features that the guest never turned on.
    if (writeMsr(fd, index, value) || value === (readMsr(fd, index) ?? 0n)) continue;
    const cause = `this CPU does not take ${hex(value)} in MSR ${hex(index)}`;
    throw new MachineError('HOST_UNFIT', `${cause}: use a host like the one that saved it`);
  }
}

/** Memory must be in place, since KVM may read page tables. */
export function restoreVcpu(fd: number, state: Registers): void {
  const set = (name: Part): void => writePart(fd, name, state[name]);
  // Setting registers drops pending events, and the APIC's mode is among the special ones.
  for (const name of ['regs', 'sregs', 'xsave', 'xcrs', 'debugregs', 'lapicState'] as const)
    set(name);
  restoreMsrs(fd, state.msrs);
  const { nestedState: nested } = state;
  if (nested.length > 0) {
    const size = nested.length < NestedHeader.size ? -1 : NestedHeader.read(nested).size;
    giveToKvm(fd, KvmX86.SetNestedState, nested, size, 'state of a nested guest');
  }
  set('vcpuEvents');
  set('mpState');
}
