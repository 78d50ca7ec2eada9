import { closeSync, constants, fstatSync, openSync } from 'node:fs';
import { BelltrapError, codeOf, reasonOf } from '../../base/errors.js';
import { SerialExecutor } from '../../base/serial-executor.js';
import type { DeviceRange } from '../../memory/device-range.js';
import { type LockKind, tryLock } from '../../sys/file-lock.js';
import { asyncSyscall } from '../../sys/io/thread-pool.js';
import { sharedUring } from '../../sys/io/uring.js';
import { errno, syscall, SystemError } from '../../sys/syscall.js';
import { bounce, isAligned, probeAlignment } from './direct-io.js';
import { CURRENT_POSITION, FileTransfers } from './file-transfers.js';
import { OpenCalls } from './open-calls.js';

const lseek = syscall('lseek');
const fdatasync = asyncSyscall('fdatasync');
const fallocate = asyncSyscall('fallocate');
const ftruncate = asyncSyscall('ftruncate');
const SEEK_END = 2;
const [KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE] = [0x01, 0x02, 0x10];

export interface HostFileOptions {
  readonly readOnly?: boolean;
  /** Bypasses the host's page cache. Positions and total lengths must be whole `alignment`s. */
  readonly direct?: boolean;
  /** False to use threads even where io_uring is allowed. */
  readonly ioUring?: boolean;
}

/** A file on the host, read and written straight from guest memory, never blocking the event loop. */
export class HostFile implements AsyncDisposable {
  readonly readOnly: boolean;
  /** 1, or the block size for direct I/O. */
  readonly alignment: number;
  /** False for a pipe or a character device. */
  readonly seekable: boolean;
  /** @internal What `close` waits for. */
  readonly calls = new OpenCalls();
  private readonly transfers: FileTransfers;
  private readonly syncs = new SerialExecutor();
  private nextSync: Promise<void> | undefined;
  private syncError: Error | undefined;

  /** Takes over a descriptor that was opened to match `options`. */
  constructor(
    readonly fd: number,
    { readOnly = false, direct = false, ioUring = true }: HostFileOptions = {},
  ) {
    const stats = fstatSync(fd);
    if (stats.isDirectory()) throw new SystemError(-errno.EISDIR, 'open');
    this.readOnly = readOnly;
    this.seekable = stats.isFile() || stats.isBlockDevice();
    this.alignment = direct ? probeAlignment(fd) : 1;
    const ring = ioUring && this.seekable ? sharedUring() : undefined;
    this.transfers = new FileTransfers(fd, direct, ring, this.calls);
  }

  /** Opens a file that exists. An error names the path and the reason, and keeps its `code`. */
  static open(path: string, options: HostFileOptions = {}): HostFile {
    const access = options.readOnly ? constants.O_RDONLY : constants.O_RDWR;
    let fd;
    try {
      fd = openSync(path, access | (options.direct ? constants.O_DIRECT : 0));
      return new HostFile(fd, options);
    } catch (cause) {
      if (fd !== undefined) closeSync(fd);
      const code = codeOf(cause) ?? 'EIO';
      const noDirect = options.direct && code === 'EINVAL';
      const reason = noDirect ? 'it does not support direct I/O' : reasonOf(cause);
      throw new BelltrapError(code, `cannot open ${path}: ${reason}`, { cause });
    }
  }

  /** Of a regular file or a block device, as it is now. */
  size(): number {
    const stats = fstatSync(this.descriptor);
    return stats.isBlockDevice() ? lseek(this.fd, 0, SEEK_END) : stats.size;
  }

  /**
   * Fills the ranges, and gives the count: at once, with no promise, if the data was cached. It is
   * short only at the end of the file. With no `position`, gives what one read from the file's own has.
   */
  read(ranges: readonly DeviceRange[], position = CURRENT_POSITION): number | Promise<number> {
    const { read } = this.transfers;
    if (this.isPlain(ranges)) return read(ranges, position);
    return this.calls.run(() => bounce(read, false, ranges, position));
  }

  /** A hint that the read after next will be from here. It never reaches the disk. */
  prefetch(position: number): void {
    this.transfers.hotPages.prefetch(position);
  }

  /** Writes all of the ranges, or fails. */
  write(ranges: readonly DeviceRange[], position = CURRENT_POSITION): Promise<number> {
    const { write } = this.transfers;
    if (this.isPlain(ranges)) return write(ranges, position);
    return this.calls.run(() => bounce(write, true, ranges, position));
  }

  /** Makes every finished write durable. After one failure all fail: the kernel reports it once. */
  async sync(): Promise<void> {
    const fd = this.descriptor;
    // One at a time, or the call that was not told of a failure could be heard first. Those that
    // come meanwhile share the next.
    this.nextSync ??= this.calls.run(() =>
      this.syncs.run(async () => {
        this.nextSync = undefined;
        await fdatasync(fd).catch((error: unknown) => (this.syncError ??= error as Error));
      }),
    );
    await this.nextSync;
    if (this.syncError) throw this.syncError;
  }

  /** Frees a part of the file, which then reads as zeros. False if the file system cannot. */
  punchHole(position: number, length: number): Promise<boolean> {
    return this.allocate(PUNCH_HOLE | KEEP_SIZE, position, length);
  }

  /** Zeroes a part of the file and keeps its space. False if the file system cannot. */
  zeroRange(position: number, length: number): Promise<boolean> {
    return this.allocate(ZERO_RANGE | KEEP_SIZE, position, length);
  }

  async truncate(size: number): Promise<void> {
    await this.reshape(() => ftruncate(this.fd, size));
  }

  /** Locks the first `length` bytes, or all, as QEMU does. False if another process has them. */
  tryLock(kind: LockKind, length?: number): boolean {
    return tryLock(this.descriptor, kind, length);
  }

  /** Waits for what is in flight, and closes the file. It does not sync. */
  async close(): Promise<void> {
    if (this.calls.isClosing) return;
    const closing = this.calls.close().then(() => {
      this.transfers.hotPages.forget();
      closeSync(this.fd);
    });
    // A read from a pipe or a device may never end.
    if (this.seekable || this.calls.isIdle) await closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** @internal Runs a call that may take pages out of the cache, keeping reads off the mappings. */
  reshape(call: () => Promise<unknown>): Promise<void> {
    return this.transfers.hotPages.avoidDuring(() => this.calls.run(call));
  }

  private get descriptor(): number {
    this.calls.check();
    return this.fd;
  }

  private isPlain(ranges: readonly DeviceRange[]): boolean {
    this.calls.check();
    return this.alignment === 1 || isAligned(ranges, this.alignment);
  }

  private async allocate(mode: number, position: number, length: number): Promise<boolean> {
    try {
      if (length > 0) await this.reshape(() => fallocate(this.fd, mode, position, length));
      return true;
    } catch (error) {
      if (codeOf(error) === 'ENOTSUP' || codeOf(error) === 'EINVAL') return false;
      throw error;
    }
  }
}
