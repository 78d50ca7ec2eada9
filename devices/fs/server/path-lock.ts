import type { Awaitable } from '../file-system.js';

/**
 * Keeps a path from changing its meaning while a request uses it. Many requests may use paths at
 * once; one that moves or removes a name runs alone. They go in the order that they came.
 */
export class PathLock {
  private holders = 0;
  private exclusive = false;
  private readonly waiting: { exclusive: boolean; start: () => void }[] = [];

  /** Work that can start at once, and finishes at once, takes no lock. */
  run<T>(exclusive: boolean, work: () => Awaitable<T>): Awaitable<T> {
    if (this.waiting.length > 0 || !this.admits(exclusive)) {
      const turn = new Promise<void>((start) => this.waiting.push({ exclusive, start }));
      return turn.then(work).finally(this.release);
    }
    const result = work();
    if (!(result instanceof Promise)) return result;
    this.acquire(exclusive);
    return result.finally(this.release);
  }

  private admits(exclusive: boolean): boolean {
    return this.holders === 0 || !(exclusive || this.exclusive);
  }

  private acquire(exclusive: boolean): void {
    this.holders++;
    this.exclusive = exclusive;
  }

  private readonly release = (): void => {
    this.holders--;
    while (this.waiting[0] && this.admits(this.waiting[0].exclusive)) {
      const { exclusive, start } = this.waiting.shift()!;
      this.acquire(exclusive);
      start();
    }
  };
}
