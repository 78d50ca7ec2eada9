import { addon } from './addon.js';
import { check } from './syscall.js';

const native = addon as {
  watchOpen(fd: number, callback: (events: number) => void): number;
  watchSet(watch: number, events: number, keepAlive: number): number;
  watchClose(watch: number): void;
};

const [READABLE, WRITABLE] = [1, 2];

/** What a descriptor is ready for. After `failed` the watcher waits for nothing until told to. */
export interface Readiness {
  readonly readable: boolean;
  readonly writable: boolean;
  readonly failed: boolean;
}

/**
 * Calls back for as long as a descriptor is ready. It makes the descriptor non-blocking and does
 * not own it: dispose of the watcher before closing it. A descriptor can have one watcher.
 */
export class FdWatcher implements Disposable {
  private handle: number;
  private events = 0;
  private keepAlive = 1;

  constructor(fd: number, callback: (ready: Readiness) => void) {
    const onReady = (events: number): void => {
      const failed = events < 0;
      if (failed) this.events = 0;
      const [readable, writable] = [(events & READABLE) !== 0, (events & WRITABLE) !== 0];
      callback({ readable: failed || readable, writable: failed || writable, failed });
    };
    this.handle = check(native.watchOpen(fd, onReady), 'watch');
  }

  /** Sets what to wait for, in place of what was set before. */
  want({ readable = false, writable = false }: { readable?: boolean; writable?: boolean }): this {
    const events = (readable ? READABLE : 0) | (writable ? WRITABLE : 0);
    if (events === this.events) return this;
    this.events = events;
    return this.apply();
  }

  /** Lets the process exit while this is waiting. */
  unref(): this {
    this.keepAlive = 0;
    return this.apply();
  }

  ref(): this {
    this.keepAlive = 1;
    return this.apply();
  }

  [Symbol.dispose](): void {
    if (this.handle !== 0) native.watchClose(this.handle);
    this.handle = 0;
  }

  private apply(): this {
    if (this.handle !== 0)
      check(native.watchSet(this.handle, this.events, this.keepAlive), 'watch');
    return this;
  }
}
