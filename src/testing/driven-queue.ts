import { withDeadline } from '../base/deadline.js';
import { EventFd } from '../sys/event-fd.js';
import type { LinkedQueue } from '../transport/device-link.js';
import { TestKitError } from './allocator.js';
import type { ChainBuilder } from './chain-builder.js';
import type { DriverQueue, UsedChain } from './driver-queue.js';

interface Waiter {
  resolve(used: UsedChain): void;
  reject(error: unknown): void;
}

/** One of a `TestDriver`'s queues: its rings, its two eventfds, and who waits for what. */
export class DrivenQueue implements Disposable {
  interrupts = 0;
  private readonly bell = new EventFd();
  private readonly interrupt = new EventFd();
  private readonly requests = new Map<number, Waiter>();
  /** Chains that came back with no `request` waiting for them. */
  private readonly unclaimed: UsedChain[] = [];
  private readonly readers: (() => void)[] = [];
  private failure: Error | undefined;
  private ended = false;

  constructor(
    readonly index: number,
    readonly rings: DriverQueue,
  ) {
    rings.ring = () => this.bell.signal();
    // Like a guest, it looks at the used ring only when interrupted, so a lost interrupt shows.
    this.interrupt.listen(() => {
      this.interrupts++;
      this.collect();
    });
  }

  get linked(): LinkedQueue {
    const { index, bell, interrupt } = this;
    return { ...this.rings.config, index, bellFd: bell.fd, interruptFd: interrupt.fd };
  }

  async request(builder: ChainBuilder, timeoutMs: number): Promise<UsedChain> {
    if (this.failure) throw this.failure;
    const head = this.rings.publish(builder);
    const used = new Promise<UsedChain>((resolve, reject) => {
      this.requests.set(head, { resolve, reject });
    });
    return withDeadline(used, timeoutMs, () => this.neverReturned(head, `in ${timeoutMs} ms`));
  }

  async *completions(): AsyncGenerator<UsedChain, void> {
    for (;;) {
      if (this.unclaimed.length > 0) yield this.unclaimed.shift()!;
      else if (this.failure) throw this.failure;
      else if (this.ended) return;
      else await new Promise<void>((wake) => this.readers.push(wake));
    }
  }

  /** Makes everyone who waits fail. */
  fail(error: Error): void {
    this.failure ??= error;
    for (const waiter of this.requests.values()) waiter.reject(error);
    this.requests.clear();
    this.wakeReaders();
  }

  [Symbol.dispose](): void {
    this.collect();
    this.ended = true;
    this.bell[Symbol.dispose]();
    this.interrupt[Symbol.dispose]();
    for (const [head, waiter] of this.requests) waiter.reject(this.neverReturned(head, 'at all'));
    this.wakeReaders();
  }

  private collect(): void {
    try {
      for (let used = this.rings.nextUsed(); used; used = this.rings.nextUsed()) {
        const waiter = this.requests.get(used.head);
        this.requests.delete(used.head);
        if (waiter) waiter.resolve(used);
        else this.unclaimed.push(used);
      }
    } catch (error) {
      this.fail(error as Error);
    }
    this.wakeReaders();
  }

  private wakeReaders(): void {
    for (const wake of this.readers.splice(0)) wake();
  }

  private neverReturned(head: number, when: string): Error {
    const message = `the chain with head ${head} on queue ${this.index} was not returned ${when}`;
    return new TestKitError('NEVER_RETURNED', message);
  }
}
