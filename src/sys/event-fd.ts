import { closeSync } from 'node:fs';
import { O_CLOEXEC, O_NONBLOCK, setNonBlocking } from './fd.js';
import { FdWatcher } from './fd-watcher.js';
import { addressOf, errno, rawSyscall, syscall } from './syscall.js';

const eventfd2 = syscall('eventfd2');
const read = rawSyscall('read');
const write = rawSyscall('write');

const words = new BigUint64Array([1n, 0n]);
const ONE = addressOf(words);
const SINK = ONE + words.BYTES_PER_ELEMENT;

export function signalEventFd(fd: number): void {
  // The only failure of an open eventfd is a full counter, which is a signal already.
  write(fd, ONE, words.BYTES_PER_ELEMENT);
}

/** An eventfd: a bell, or an interrupt line. Owns its descriptor. */
export class EventFd implements Disposable {
  private descriptor: number;
  private watcher: FdWatcher | undefined;

  /** Makes a new eventfd, or takes over one that a peer passed. */
  constructor(fd?: number) {
    if (fd !== undefined) setNonBlocking(fd);
    this.descriptor = fd ?? eventfd2(0, O_CLOEXEC | O_NONBLOCK);
  }

  /** -1 once disposed. */
  get fd(): number {
    return this.descriptor;
  }

  signal(): void {
    signalEventFd(this.descriptor);
  }

  /** Clears the counter, and says whether it had been signalled. */
  consume(): boolean {
    return read(this.descriptor, SINK, words.BYTES_PER_ELEMENT) > 0;
  }

  /** Consumes each signal and calls back, until the result or this is disposed. */
  listen(callback: () => void): FdWatcher {
    this.watcher?.[Symbol.dispose]();
    const watcher = new FdWatcher(this.descriptor, () => {
      const result = read(this.descriptor, SINK, words.BYTES_PER_ELEMENT);
      if (result > 0) callback();
      // A peer may have passed something else, such as a closed pipe, which is for ever readable.
      else if (result !== -errno.EAGAIN && result !== -errno.EINTR) watcher.want({});
    });
    this.watcher = watcher;
    return watcher.want({ readable: true });
  }

  [Symbol.dispose](): void {
    this.watcher?.[Symbol.dispose]();
    if (this.descriptor >= 0) closeSync(this.descriptor);
    this.descriptor = -1;
  }
}
