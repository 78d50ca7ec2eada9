import { closeSync } from 'node:fs';
import { Condition } from '../../base/condition.js';
import { DeviceRange } from '../../memory/device-range.js';
import { copyFromRanges, copyToRanges, sliceRanges, totalLength } from '../../memory/ranges.js';
import { FdWatcher, type Readiness } from '../../sys/fd-watcher.js';
import { errno, rawSyscall, SystemError } from '../../sys/syscall.js';
import { IOV_MAX, IoVector } from './io-vector.js';

const readv = rawSyscall('readv');
const writev = rawSyscall('writev');
const vector = new IoVector();
/** The most that one call moves when it has too many ranges for the kernel, and so copies. */
const COPY_LIMIT = 2 ** 17;

type Direction = 'readable' | 'writable';

function outcome(result: number, name: string): number | undefined {
  if (result >= 0) return result;
  if (result === -errno.EAGAIN) return undefined;
  throw new SystemError(result, name);
}

/** A socket or a queue of a TAP, read and written straight from guest memory, never blocking. */
export class HostChannel implements Disposable {
  private descriptor: number;
  private readonly watcher: FdWatcher;
  private readonly changed = new Condition();
  /** What someone waits for. */
  private readonly awaited = { readable: false, writable: false };
  /** What the watcher looks for. It is told to stop late, since a wait is soon followed by another. */
  private readonly watched = { readable: false, writable: false };

  /** @internal Takes over the descriptor. */
  constructor(fd: number) {
    this.descriptor = fd;
    this.watcher = new FdWatcher(fd, (ready) => this.wake(ready));
  }

  /** @internal -1 once closed, so that a late call fails rather than reach another file. */
  get fd(): number {
    return this.descriptor;
  }

  get closed(): boolean {
    return this.descriptor < 0;
  }

  /** Gives the bytes read: 0 at the end of a stream, and nothing if there are none yet. */
  read(ranges: readonly DeviceRange[]): number | undefined {
    if (ranges.length > IOV_MAX) {
      const bytes = Buffer.allocUnsafeSlow(Math.min(totalLength(ranges), COPY_LIMIT));
      const count = this.read([DeviceRange.wrap(bytes)]);
      return count && copyToRanges(ranges, bytes.subarray(0, count));
    }
    const { address, count } = vector.fill(ranges);
    return outcome(readv(this.descriptor, address, count), 'read');
  }

  /** Gives the bytes written, or nothing if there is no room yet. */
  write(ranges: readonly DeviceRange[]): number | undefined {
    if (ranges.length > IOV_MAX) {
      return this.write([DeviceRange.wrap(copyFromRanges(sliceRanges(ranges, 0, COPY_LIMIT)))]);
    }
    const { address, count } = vector.fill(ranges);
    return outcome(writev(this.descriptor, address, count), 'write');
  }

  /** Resolves to true when `read` is worth trying, or to false once closed or aborted. */
  readable(signal?: AbortSignal): Promise<boolean> {
    return this.until('readable', signal);
  }

  /** Resolves to true when `write` is worth trying, or to false once closed or aborted. */
  writable(signal?: AbortSignal): Promise<boolean> {
    return this.until('writable', signal);
  }

  [Symbol.dispose](): void {
    if (!this.closed) closeSync(this.release());
  }

  /** @internal Closes the channel, and hands over its descriptor. */
  protected release(): number {
    const { descriptor } = this;
    this.watcher[Symbol.dispose]();
    this.descriptor = -1;
    this.changed.notify();
    return descriptor;
  }

  private async until(direction: Direction, signal: AbortSignal | undefined): Promise<boolean> {
    this.awaited[direction] = this.watched[direction] = true;
    this.watcher.want(this.watched);
    const over = (): boolean => this.closed || !this.awaited[direction];
    return (await this.changed.until(over, signal)) && !this.closed;
  }

  private wake(ready: Readiness): void {
    const { awaited, watched } = this;
    if (ready.readable) [watched.readable, awaited.readable] = [awaited.readable, false];
    if (ready.writable) [watched.writable, awaited.writable] = [awaited.writable, false];
    this.watcher.want(this.watched);
    this.changed.notify();
  }
}
