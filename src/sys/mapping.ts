import { addon } from './addon.js';
import { rawSyscall, syscall } from './syscall.js';

const native = addon as {
  bufferAt(address: number, length: number): ArrayBuffer;
  detach(buffer: ArrayBuffer): void;
};

const mmap = syscall('mmap');
const munmap = syscall('munmap');
const madvise = rawSyscall('madvise');
const [PROT_READ, PROT_READ_WRITE, MADV_RANDOM] = [1, 3, 1];
const [MAP_SHARED, MAP_PRIVATE, MAP_ANONYMOUS, MAP_NORESERVE] = [1, 2, 0x20, 0x4000];

/** Mapped memory. Disposing empties every view of it, so that none can outlive it. */
export class Mapping implements Disposable {
  private buffers: ArrayBuffer[] | undefined = [];
  private pins = 1;

  private constructor(
    readonly address: number,
    readonly size: number,
  ) {}

  /** Maps part of a file, shared with every other process that maps it. */
  static shared(fd: number, offset: number, size: number): Mapping {
    return new Mapping(
      mmap(0, size, PROT_READ_WRITE, MAP_SHARED | MAP_NORESERVE, fd, offset),
      size,
    );
  }

  /** Maps part of a file for reading. Touching a page starts no read-ahead. */
  static readOnly(fd: number, offset: number, size: number): Mapping {
    const address = mmap(0, size, PROT_READ, MAP_SHARED, fd, offset);
    madvise(address, size, MADV_RANDOM);
    return new Mapping(address, size);
  }

  /** Maps the start of a file, which may be read-only. What is written stays in this process. */
  static copyOnWrite(fd: number, size: number): Mapping {
    return new Mapping(mmap(0, size, PROT_READ_WRITE, MAP_PRIVATE | MAP_NORESERVE, fd, 0), size);
  }

  /** Private zeroed pages. */
  static anonymous(size: number): Mapping {
    const flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    return new Mapping(mmap(0, size, PROT_READ_WRITE, flags, -1, 0), size);
  }

  /** A buffer over part of the mapping, of under 4 GiB. Make few: each lasts until disposal. */
  buffer(offset = 0, length = this.size - offset): ArrayBuffer {
    if (!this.buffers || offset < 0 || length < 0 || offset + length > this.size) {
      throw new RangeError(`${length} bytes at ${offset} are not mapped`);
    }
    const buffer = native.bufferAt(this.address + offset, length);
    this.buffers.push(buffer);
    return buffer;
  }

  /** Keeps the pages mapped, even past disposal, while the kernel or a thread uses them. */
  pin(): void {
    this.pins++;
  }

  unpin(): void {
    if (--this.pins === 0) munmap(this.address, this.size);
  }

  [Symbol.dispose](): void {
    if (!this.buffers) return;
    for (const buffer of this.buffers) native.detach(buffer);
    this.buffers = undefined;
    this.unpin();
  }
}
