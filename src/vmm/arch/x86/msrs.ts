// A vCPU's model-specific registers, one at a time. The vCPU must be out of the guest.
import { ioctl } from '../../../sys/fd.js';
import { encodeList, ListHeader } from '../../kvm/abi.js';
import { KvmX86, MsrEntry } from './kvm-abi.js';

export const Msr = { Tsc: 0x10, TscDeadline: 0x6e0 };

/** Nothing if this vCPU does not have it. */
export function readMsr(fd: number, index: number): bigint | undefined {
  const list = encodeList([MsrEntry.encode({ index })]);
  if (ioctl(fd, KvmX86.GetMsrs, list) === 0) return undefined;
  return MsrEntry.read(list, ListHeader.size).data;
}

/** Says whether KVM took the value. */
export function writeMsr(fd: number, index: number, data: bigint): boolean {
  return ioctl(fd, KvmX86.SetMsrs, encodeList([MsrEntry.encode({ index, data })])) === 1;
}
