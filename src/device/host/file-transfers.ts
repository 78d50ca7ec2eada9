import type { DeviceRange } from '../../memory/device-range.js';
import { sliceRanges, totalLength } from '../../memory/ranges.js';
import { sharedPool, ThreadPool } from '../../sys/io/thread-pool.js';
import type { Uring } from '../../sys/io/uring.js';
import { UringOp } from '../../sys/io/uring-layout.js';
import { errno, rawSyscall, syscallNumber, SystemError } from '../../sys/syscall.js';
import { HotPages } from './hot-pages.js';
import { IOV_MAX, IoVector } from './io-vector.js';
import type { OpenCalls } from './open-calls.js';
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
  readonly hotPages: HotPages;
  private readsInline: boolean;

  constructor(
    private readonly fd: number,
    private readonly direct: boolean,
    private readonly ring: Uring | undefined,
    private readonly calls: OpenCalls,
  ) {
    this.hotPages = new HotPages(fd);
    this.readsInline = !direct;
  }

  readonly read = (ranges: readonly DeviceRange[], position: number): number | Promise<number> => {
    if (this.readsInline) {
      const length = totalLength(ranges);
      if (position !== CURRENT_POSITION && secondReader.takes(length)) {
        return this.readAside(ranges, position);
      }
      if (length <= INLINE_LIMIT && ranges.length <= IOV_MAX) {
        const count = this.readCached(inlineVector.fill(ranges), position);
        if (count === length || (count > 0 && position === CURRENT_POSITION)) return count;
      }
    }
    return this.transfer(false, ranges, position, 0);
  };

  readonly write = (ranges: readonly DeviceRange[], position: number): Promise<number> =>
    this.transfer(true, ranges, position, 0);

  /** Copies what is in the page cache at once; NOWAIT fails rather than wait for the disk. */
  private readCached(vector: IoVector, position: number): number {
    const placed = position !== CURRENT_POSITION;
    if (placed && this.hotPages.read(vector, position)) return vector.length;
    const result = preadv2(this.fd, vector.address, vector.count, position, 0, RWF_NOWAIT);
    if (result > 0 && placed) this.hotPages.note(position, result);
    else if (result === -errno.ENOTSUP) this.readsInline = false;
    return result;
  }

  private async readAside(ranges: readonly DeviceRange[], position: number): Promise<number> {
    this.calls.begin();
    try {
      const count = await secondReader.read(this.fd, ranges, position);
      return count === totalLength(ranges)
        ? count
        : await this.transfer(false, ranges, position, 0);
    } finally {
      this.calls.end();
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
        this.calls.end();
      };
      this.submit(done, writing, vector, position);
      this.calls.begin();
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
