import { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf } from '../../base/errors.js';
import { DeviceRange } from '../../memory/device-range.js';
import { sliceRanges, totalLength } from '../../memory/ranges.js';
import { setBlocking } from '../../sys/fd.js';
import { Poll, pollNow } from '../../sys/stream-port.js';
import { rawSyscall } from '../../sys/syscall.js';
import { connectUnix, socketPair } from '../../sys/unix-socket.js';
import { HostChannel } from './host-channel.js';

const shutdown = rawSyscall('shutdown');
const SHUTDOWN = { read: 0, write: 1 };
const RETRY_MS = 10;
const NOTHING = Buffer.alloc(0);

/** A Unix stream socket, read and written straight from guest memory. */
export class HostSocket extends HostChannel {
  /** The other end has stopped reading, so what is given to `send` is thrown away. */
  broken = false;
  /** The bytes from `start` to `end` are those that `send` could not write at once. */
  private backlog = NOTHING;
  private start = 0;
  private end = 0;

  /** Connects, waiting while the listener has too many clients that it has not accepted. */
  static async connect(path: string, signal?: AbortSignal): Promise<HostSocket> {
    for (;;) {
      signal?.throwIfAborted();
      try {
        return new HostSocket(connectUnix(path));
      } catch (error) {
        if (codeOf(error) !== 'EAGAIN') throw error;
      }
      await sleep(RETRY_MS);
    }
  }

  /** Two sockets that are connected to each other. */
  static pair(): [HostSocket, HostSocket] {
    const [first, second] = socketPair();
    return [new HostSocket(first), new HostSocket(second)];
  }

  /** The bytes that `send` is keeping. */
  get unsent(): number {
    return this.end - this.start;
  }

  /** Whether both directions have ended, which a read alone cannot tell from a half-close. */
  get hungUp(): boolean {
    return this.closed || (pollNow(this.fd, 0) & Poll.HangUp) !== 0;
  }

  /**
   * Writes what it can now, and keeps a copy of the rest for `flush`. The caller sets the bound, by
   * watching `unsent`.
   */
  send(ranges: readonly DeviceRange[]): void {
    const written = this.unsent > 0 ? 0 : this.offer(ranges);
    const left = totalLength(ranges) - written;
    if (left === 0 || this.broken) return;
    this.makeRoom(left);
    for (const range of sliceRanges(ranges, written)) {
      this.backlog.set(range.bytes(), this.end);
      this.end += range.length;
    }
  }

  /** Writes out what `send` kept, until none is left or the socket closes. Calls back as it goes. */
  async flush(onProgress?: () => void): Promise<void> {
    while (this.unsent > 0 && (await this.writable())) {
      this.start += this.offer([DeviceRange.wrap(this.backlog.subarray(this.start, this.end))]);
      if (this.broken || this.unsent === 0) this.start = this.end = 0;
      onProgress?.();
    }
  }

  /** Ends one direction. The other stays open. */
  shutdown(direction: 'read' | 'write'): void {
    shutdown(this.fd, SHUTDOWN[direction]);
  }

  /** Hands the connection over to one of Node's sockets, which allows a half-close. */
  toStream(): Socket {
    return new Socket({ fd: this.release(), readable: true, writable: true, allowHalfOpen: true });
  }

  /** Hands the connection over as a blocking descriptor, for a child process. The caller closes it. */
  toDescriptor(): number {
    const fd = this.release();
    setBlocking(fd);
    return fd;
  }

  private offer(ranges: readonly DeviceRange[]): number {
    try {
      return this.broken ? 0 : (this.write(ranges) ?? 0);
    } catch (error) {
      if (codeOf(error) === 'BAD_RANGE') throw error;
      this.broken = true;
      return 0;
    }
  }

  private makeRoom(length: number): void {
    const { backlog, start, end, unsent } = this;
    if (end + length <= backlog.length) return;
    // Keeping half of it free means that no byte is moved more than about once.
    const size = 2 * (unsent + length);
    if (size > backlog.length) this.backlog = Buffer.allocUnsafeSlow(size);
    backlog.copy(this.backlog, 0, start, end);
    [this.start, this.end] = [0, unsent];
  }
}
