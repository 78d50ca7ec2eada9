import { closeSync, constants, fstatSync, openSync } from 'node:fs';
import { isatty } from 'node:tty';
import { field } from '../base/field.js';
import { struct } from '../base/struct.js';
import { duplicate, O_CLOEXEC } from './fd.js';
import { FdWatcher } from './fd-watcher.js';
import { errno, rawSyscall, syscall } from './syscall.js';

const read = rawSyscall('read');
const write = rawSyscall('write');
const recvfrom = rawSyscall('recvfrom');
const sendto = rawSyscall('sendto');
const ppoll = syscall('ppoll');
const epollCreate = syscall('epoll_create1');
const epollControl = rawSyscall('epoll_ctl');

/** Bits of poll(2). A hang-up or an error is reported whatever is asked for. */
export const Poll = { In: 0x1, Out: 0x4, Error: 0x8, HangUp: 0x10 } as const;
const [EPOLL_CTL_ADD, EPOLL_CTL_DEL] = [1, 2];
const [MSG_DONTWAIT, MSG_NOSIGNAL] = [0x40, 0x4000];
/** What a terminal or a pipe that polls as writable is sure to take. */
const SURE_WRITE = 256;

const PollFd = struct({ fd: field.i32, events: field.u16, ready: field.u16 });
const EpollEvent = struct({ events: field.u32, data: field.pad(12) });
const NO_WAIT = new BigInt64Array(2);

/** Which of `events` hold right now. */
export function pollNow(fd: number, events: number): number {
  const request = PollFd.encode({ fd, events });
  ppoll(request, 1, NO_WAIT);
  return PollFd.read(request).ready;
}

/**
 * One direction of a byte stream, used without blocking and without changing the descriptor's
 * flags, which other processes may share. Owns its descriptor.
 */
export class StreamPort implements Disposable {
  private readonly isSocket: boolean;
  /** `FdWatcher` would make the stream non-blocking, so it watches an epoll set that holds it. */
  private readonly epoll = epollCreate(O_CLOEXEC);
  private readonly watcher = new FdWatcher(this.epoll, () => this.wake());
  private callback: (() => void) | undefined;

  constructor(
    readonly fd: number,
    private readonly mayBlock = false,
  ) {
    this.isSocket = fstatSync(fd).isSocket();
  }

  /** A port on standard input or output, which stays as it is. */
  static standard(fd: 0 | 1): StreamPort {
    const stats = fstatSync(fd);
    if (!isatty(fd) && !stats.isFIFO()) return new StreamPort(duplicate(fd));
    const access = fd === 0 ? constants.O_RDONLY : constants.O_WRONLY;
    try {
      // Opening it again gives flags of our own.
      const flags = access | constants.O_NONBLOCK | constants.O_NOCTTY;
      return new StreamPort(openSync(`/proc/self/fd/${fd}`, flags));
    } catch {
      // It belongs to another user, as after `su`.
      return new StreamPort(duplicate(fd), true);
    }
  }

  /** The bytes read, 0 at the end, or -errno. */
  read(into: Uint8Array): number {
    if (this.isSocket) return recvfrom(this.fd, into, into.length, MSG_DONTWAIT);
    if (this.mayBlock && pollNow(this.fd, Poll.In) === 0) return -errno.EAGAIN;
    return read(this.fd, into, into.length);
  }

  /** The bytes written, or -errno. */
  write(bytes: Uint8Array): number {
    if (this.isSocket) return sendto(this.fd, bytes, bytes.length, MSG_DONTWAIT | MSG_NOSIGNAL);
    if (!this.mayBlock) return write(this.fd, bytes, bytes.length);
    if (pollNow(this.fd, Poll.Out) === 0) return -errno.EAGAIN;
    return write(this.fd, bytes, Math.min(bytes.length, SURE_WRITE));
  }

  /** Whether a callback given to `once` is still to come. */
  get waiting(): boolean {
    return this.callback !== undefined;
  }

  /** Calls back when one of `events` holds; never, for a regular file. One wait at a time. */
  once(events: number, callback: () => void): void {
    this.callback = callback;
    epollControl(this.epoll, EPOLL_CTL_ADD, this.fd, EpollEvent.encode({ events }));
    this.watcher.want({ readable: true });
  }

  [Symbol.dispose](): void {
    this.watcher[Symbol.dispose]();
    closeSync(this.epoll);
    closeSync(this.fd);
  }

  private wake(): void {
    const { callback } = this;
    this.callback = undefined;
    epollControl(this.epoll, EPOLL_CTL_DEL, this.fd);
    this.watcher.want({});
    callback?.();
  }
}
