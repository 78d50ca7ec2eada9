import { close, closeSync } from 'node:fs';
import { promisify } from 'node:util';
import { reasonOf } from '../../base/errors.js';
import { alignUp } from '../../base/size.js';
import { type MemoryRegion, PAGE_SIZE } from '../../memory/memory-region.js';
import { ioctl } from '../../sys/fd.js';
import { addressOf } from '../../sys/syscall.js';
import { disposable } from '../cleanup.js';
import { MachineError } from '../errors.js';
import {
  DirtyLogRequest,
  IoEventFd,
  IoEventFdFlag,
  Kvm,
  LOG_DIRTY_PAGES,
  MemorySlot,
} from './abi.js';
import { openKvm } from './host.js';

type Backing = Pick<MemoryRegion, 'guestAddress' | 'size' | 'hostAddress'>;

/** One VM of the kernel's. */
export class KvmVm implements AsyncDisposable {
  /** The descriptor of /dev/kvm. */
  readonly systemFd = openKvm();
  readonly fd: number;
  private readonly slots = new Map<number, Backing>();
  private logging = false;
  private abandoned = false;

  constructor() {
    try {
      this.fd = ioctl(this.systemFd, Kvm.CreateVm, 0);
    } catch (cause) {
      closeSync(this.systemFd);
      const message = `KVM cannot make a VM (${reasonOf(cause)}): stop any other hypervisor`;
      throw new MachineError('HOST_UNFIT', message, { cause });
    }
  }

  /** Gives the guest a mapping of ours, until the result is disposed. */
  addMemory(region: Backing): Disposable {
    const { guestAddress, size, hostAddress } = region;
    let slot = 0;
    while (this.slots.has(slot)) slot++;
    const place = { slot, guestAddress, hostAddress };
    ioctl(this.fd, Kvm.SetUserMemoryRegion, MemorySlot.encode({ ...place, size }));
    this.slots.set(slot, { guestAddress, size, hostAddress });
    const removal = this.undoWith(Kvm.SetUserMemoryRegion, MemorySlot.encode(place));
    return disposable(() => {
      removal[Symbol.dispose]();
      this.slots.delete(slot);
    });
  }

  /** Starts or stops noting the pages that the vCPUs write. */
  logWrites(on: boolean): void {
    if (this.abandoned) return;
    this.logging = on;
    const flags = on ? LOG_DIRTY_PAGES : 0;
    for (const [slot, backing] of this.slots) {
      ioctl(this.fd, Kvm.SetUserMemoryRegion, MemorySlot.encode({ slot, flags, ...backing }));
    }
  }

  /** For each mapping, a bit for each page that has been written since the last call. */
  takeWrites(): { base: number; bits: Uint8Array }[] {
    return (this.logging ? [...this.slots] : []).map(([slot, { guestAddress: base, size }]) => {
      // The kernel writes whole 64-bit words.
      const bits = new Uint8Array(new ArrayBuffer(alignUp(size / PAGE_SIZE, 64) / 8));
      ioctl(this.fd, Kvm.GetDirtyLog, DirtyLogRequest.encode({ slot, bitmap: addressOf(bits) }));
      return { base, bits };
    });
  }

  /** Signals `fd` at each write to `address`, or only at a 32-bit write of `value` there. */
  trapWrites(address: number, fd: number, value?: number): Disposable {
    const matching = value !== undefined;
    const trap = { address, fd, value, length: matching ? 4 : 0 };
    const flags = matching ? IoEventFdFlag.MatchValue : 0;
    ioctl(this.fd, Kvm.IoEventFd, IoEventFd.encode({ ...trap, flags }));
    return this.undoWith(
      Kvm.IoEventFd,
      IoEventFd.encode({ ...trap, flags: flags | IoEventFdFlag.Deassign }),
    );
  }

  /** What makes an ioctl when it is disposed, unless the VM has been abandoned by then. */
  undoWith(request: number, argument: Uint8Array): Disposable {
    return disposable(() => {
      if (!this.abandoned) ioctl(this.fd, request, argument);
    });
  }

  /** The VM will not run again: do not wait out a grace period to remove each trap and route. */
  abandon(): void {
    this.abandoned = true;
  }

  /** Dispose of the vCPUs first. The kernel takes a while, so this is done off the event loop. */
  async [Symbol.asyncDispose](): Promise<void> {
    this.abandon();
    closeSync(this.systemFd);
    await promisify(close)(this.fd);
  }
}
