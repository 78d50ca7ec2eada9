import type { DeviceRange } from '../../../memory/device-range.js';
import { sliceRanges, totalLength } from '../../../memory/ranges.js';
import { asyncSyscall } from '../../../sys/io/thread-pool.js';
import { HostFile } from '../host-file.js';
import type { PinnedFile } from './pinned-file.js';
import type { FileChanges, FileStats } from './types.js';

const fsync = asyncSyscall('fsync');
const fdatasync = asyncSyscall('fdatasync');
const fallocate = asyncSyscall('fallocate');

/** A regular file of a `HostFolder`. It stays the same file when it is moved or removed. */
export class FolderFile implements AsyncDisposable {
  private readonly data: HostFile;
  private lastSize = 0;

  /** @internal Takes over the descriptor. */
  constructor(
    private readonly pinned: PinnedFile,
    readOnly: boolean,
  ) {
    // A ring cannot be made once the process is confined.
    this.data = new HostFile(pinned.fd, { readOnly, ioUring: false });
  }

  /** Gives the count, which is short only at the end: mostly at once, if the data was cached. */
  read(ranges: readonly DeviceRange[], position: number): number | Promise<number> {
    if (!this.pinned.quick) return this.data.read(ranges, position);
    if (position + totalLength(ranges) <= this.lastSize) return this.data.read(ranges, position);
    // A read that ran past the end would look like one that missed the cache, and go to a thread.
    this.lastSize = this.data.size();
    if (position >= this.lastSize) return 0;
    return this.data.read(sliceRanges(ranges, 0, this.lastSize - position), position);
  }

  /** Writes all of the ranges, or fails. */
  write(ranges: readonly DeviceRange[], position: number): Promise<number> {
    return this.data.write(ranges, position);
  }

  truncate(size: number): Promise<void> {
    return this.data.truncate(size);
  }

  stat(): Promise<FileStats> {
    return this.data.calls.run(() => this.pinned.stat());
  }

  update(changes: FileChanges): Promise<void> {
    return this.data.calls.run(() => this.pinned.update(changes));
  }

  /** Makes the file durable: with `dataOnly`, not its times and mode. */
  async sync(dataOnly = false): Promise<void> {
    await this.data.calls.run(() => (dataOnly ? fdatasync : fsync)(this.pinned.fd));
  }

  /** As fallocate(2), with its `mode`. */
  async allocate(mode: number, position: number, length: number): Promise<void> {
    await this.data.reshape(() => fallocate(this.pinned.fd, mode, position, length));
  }

  /** Waits for what is in flight, and closes the file. */
  close(): Promise<void> {
    return this.data.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
