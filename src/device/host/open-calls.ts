import { Condition } from '../../base/condition.js';
import { errno, SystemError } from '../../sys/syscall.js';

/** Counts the calls that use a descriptor. Once it is closed, its number may be another file's. */
export class OpenCalls {
  private count = 0;
  private closing = false;
  private readonly changed = new Condition();

  get isIdle(): boolean {
    return this.count === 0;
  }

  get isClosing(): boolean {
    return this.closing;
  }

  /** Throws EBADF from the start of `close`. */
  check(): void {
    if (this.closing) throw new SystemError(-errno.EBADF, 'file');
  }

  begin(): void {
    this.count++;
  }

  end(): void {
    if (--this.count === 0) this.changed.notify();
  }

  /** Checks, and counts a call until it settles. */
  async run<T>(call: () => T | Promise<T>): Promise<T> {
    this.check();
    this.begin();
    try {
      return await call();
    } finally {
      this.end();
    }
  }

  /** Refuses new calls, and resolves when the last has ended. */
  async close(): Promise<void> {
    this.closing = true;
    await this.changed.until(() => this.isIdle);
  }
}
