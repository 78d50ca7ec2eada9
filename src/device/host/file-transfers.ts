import type { DeviceRange } from '../../memory/device-range.js';
import { sliceRanges, totalLength } from '../../memory/ranges.js';
import { sharedPool, ThreadPool } from '../../sys/io/thread-pool.js';
import type { Uring } from '../../sys/io/uring.js';
import { UringOp } from '../../sys/io/uring-layout.js';
import { errno, rawSyscall, syscallNumber, SystemError } from '../../sys/syscall.js';
import { IoVector } from './io-vector.js';
import { RWF_NOWAIT, secondReader } from './second-reader.js';

const preadv2 = rawSyscall('preadv2');
const PREADV2 = syscallNumber('preadv2');
const PWRITEV2 = syscallNumber('pwritev2');
/** Copying more than this would keep the event loop too long. */
const INLINE_LIMIT = 2 ** 19;
const WRITER_SPIN_US = 50;
/** Stands for a file's own position, which is all that a pipe or a character device has. */
export const CURRENT_POSITION = -1;

const inlineVector = new IoVector();
let writer: ThreadPool | undefined;

/** Reads and writes one descriptor, each by the quickest way that cannot block the event loop. */
export class FileTransfers {
  /** Calls that the kernel has not finished. */
  inFlight = 0;
  onIdle: (() => void) | undefined = undefined;
  private readsInline: boolean;

  constructor(
    private readonly fd: number,
    private readonly direct: boolean,
    private readonly ring: Uring | undefined,
  ) {
    this.readsInline = !direct;
  }

  readonly read = (ranges: readonly DeviceRange[], position: number): number | Promise<number> => {
    if (this.readsInline) {
      // What is in the page cache is copied at once; NOWAIT fails rather than wait for the disk.
      const { address, count, length } = inlineVector.fill(ranges);
      if (position !== CURRENT_POSITION && secondReader.takes(length)) {
        return this.readAside(ranges, position);
      }
      if (length <= INLINE_LIMIT) {
        const result = preadv2(this.fd, address, count, position, 0, RWF_NOWAIT);
        if (result === length && count === ranges.length) return result;
        if (result > 0 && position === CURRENT_POSITION) return result;
        if (result === -errno.ENOTSUP) this.readsInline = false;
      }
    }
    return this.transfer(false, ranges, position, 0);
  };

  readonly write = (ranges: readonly DeviceRange[], position: number): Promise<number> =>
    this.transfer(true, ranges, position, 0);

  private async readAside(ranges: readonly DeviceRange[], position: number): Promise<number> {
    this.inFlight++;
    try {
      const count = await secondReader.read(this.fd, ranges, position);
      return count === totalLength(ranges)
        ? count
        : await this.transfer(false, ranges, position, 0);
    } finally {
      if (--this.inFlight === 0) this.onIdle?.();
    }
  }

  private transfer(
    writing: boolean,
    ranges: readonly DeviceRange[],
    position: number,
    before: number,
  ): Promise<number> {
    return new Promise((resolve, reject) => {
      const vector = IoVector.pin(ranges);
      const done = (result: number): void => {
        vector.release();
        if (result < 0 || (result === 0 && writing && totalLength(ranges) > 0)) {
          reject(new SystemError(result || -errno.EIO, writing ? 'write' : 'read'));
        } else if (this.isLast(writing, result, ranges, position)) {
          resolve(before + result);
        } else {
          const next = position === CURRENT_POSITION ? position : position + result;
          resolve(this.transfer(writing, sliceRanges(ranges, result), next, before + result));
        }
        if (--this.inFlight === 0) this.onIdle?.();
      };
      this.submit(done, writing, vector, position);
      this.inFlight++;
    });
  }

  private isLast(
    writing: boolean,
    moved: number,
    ranges: readonly DeviceRange[],
    position: number,
  ): boolean {
    if (moved === 0 || moved === totalLength(ranges)) return true;
    // A direct read that stops within a block has met the end of the file.
    return !writing && (position === CURRENT_POSITION || (this.direct && moved % 512 !== 0));
  }

  private submit(
    done: (result: number) => void,
    writing: boolean,
    { address, count, length }: IoVector,
    position: number,
  ): void {
    if (writing && !this.direct && position !== CURRENT_POSITION) {
      // Writes to the page cache take the file's lock, so more threads would only queue for it.
      writer ??= new ThreadPool(1, WRITER_SPIN_US);
      writer.submit(done, PWRITEV2, this.fd, address, count, position);
    } else if (this.ring !== undefined && length <= INLINE_LIMIT) {
      // A ring copies what is cached, and pins pages, in the thread that submits.
      const opcode = writing ? UringOp.WriteV : UringOp.ReadV;
      this.ring.submit(done, opcode, this.fd, address, count, position);
    } else {
      sharedPool().submit(done, writing ? PWRITEV2 : PREADV2, this.fd, address, count, position);
    }
  }
}
