import { alignUp } from '../../base/size.js';
import { PAGE_SIZE } from '../../memory/memory-region.js';
import { check, errno, rawSyscall, syscall } from '../../sys/syscall.js';
import { readWhole, writeWhole } from '../../sys/whole-io.js';
import type { SharedRegion } from '../../transport/device-link.js';
import type { BusRange } from '../bus/bus.js';

const [lseek, fallocate] = [rawSyscall('lseek'), syscall('fallocate')];
const [SEEK_DATA, SEEK_HOLE] = [3, 4];
/** FALLOC_FL_KEEP_SIZE and FALLOC_FL_PUNCH_HOLE. */
const PUNCH_HOLE = 3;

/** Guest memory that is saved and moved. All addresses are the guest's, and of whole pages. */
export interface MemoryArea extends BusRange {
  /** Whether it starts as zeros. */
  readonly blank: boolean;
  /** The ranges that may differ from how it starts. */
  used(): Iterable<BusRange>;
  read(address: number, into: Uint8Array): void | Promise<void>;
  write(address: number, bytes: Uint8Array): void | Promise<void>;
  /** Makes a range zeros. */
  clear(range: BusRange): void;
}

/** Part of a sparse file. Going through its mapping would allocate each hole that is read. */
export class FileArea implements MemoryArea {
  readonly blank = true;
  readonly base: number;
  readonly size: number;
  private readonly fd: number;
  /** From an address to its place in the file. */
  private readonly shift: number;

  constructor({ guestAddress, size, fd, fileOffset = 0 }: SharedRegion) {
    [this.base, this.size, this.fd, this.shift] = [
      guestAddress,
      size,
      fd,
      fileOffset - guestAddress,
    ];
  }

  *used(): Iterable<BusRange> {
    const { fd, shift } = this;
    const limit = this.base + this.size + shift;
    for (let at = this.base + shift; at < limit;) {
      const data = lseek(fd, at, SEEK_DATA);
      if (data === -errno.ENXIO || check(data, 'lseek') >= limit) return;
      const start = data - (data % PAGE_SIZE);
      // A device may have freed that page since.
      const hole = Math.max(check(lseek(fd, data, SEEK_HOLE), 'lseek'), data + 1);
      at = Math.min(alignUp(hole, PAGE_SIZE), limit);
      yield { base: start - shift, size: at - start };
    }
  }

  read(address: number, into: Uint8Array): Promise<void> {
    return readWhole(this.fd, into, address + this.shift);
  }

  write(address: number, bytes: Uint8Array): Promise<void> {
    return writeWhole(this.fd, bytes, address + this.shift);
  }

  clear({ base, size }: BusRange): void {
    fallocate(this.fd, PUNCH_HOLE, base + this.shift, size);
  }
}
