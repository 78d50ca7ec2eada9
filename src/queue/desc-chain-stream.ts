import { BatchServer, type ChainHandler, type ForEachOptions } from './batch-server.js';
import type { DescChain } from './desc-chain.js';
import { QueueRunner } from './queue-runner.js';

const DONE: IteratorReturnResult<undefined> = { done: true, value: undefined };

/**
 * A queue's requests, as an async iterable. It waits while the queue is empty, not started or
 * paused, and ends when the device is reset. Malformed chains go back to the driver unseen.
 */
export class DescChainStream implements AsyncIterableIterator<DescChain>, Disposable {
  private ended = false;
  /** Each tries to finish a call that is waiting, and says whether it did. */
  private readonly waiters: (() => boolean)[] = [];

  /** @internal */
  constructor(
    private readonly runner: QueueRunner,
    private readonly onEnd?: () => void,
  ) {
    runner.onWake = () => this.serveWaiters();
  }

  /** @internal A stream that is over already, and belongs to no queue. */
  static ended(): DescChainStream {
    const ignore = (): void => undefined;
    const runner = new QueueRunner({ interrupt: ignore, badRequest: ignore, fault: ignore });
    const stream = new DescChainStream(runner);
    stream[Symbol.dispose]();
    return stream;
  }

  /** The most chains that the driver can have in the queue; 0 until it has started it. */
  get queueSize(): number {
    return this.runner.queue?.size ?? 0;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<DescChain, undefined>> {
    const chain = this.ended || this.waiters.length > 0 ? undefined : this.runner.take();
    // With the literal right here, V8 knows that it has no `then`, and skips looking for one.
    if (chain !== undefined) return Promise.resolve({ done: false, value: chain });
    return this.ended ? Promise.resolve(DONE) : this.until(this.attempt);
  }

  /**
   * Resolves to true when a chain is waiting, or to false when the stream has ended. With
   * `tryNext`, it lets a device take a buffer only once it has something to put there.
   */
  wait(): Promise<boolean> {
    const attempt = (): boolean | undefined =>
      this.ended ? false : this.runner.isReady() || undefined;
    const result = attempt();
    return result === undefined ? this.until(attempt) : Promise.resolve(result);
  }

  /** A chain, if one is waiting. Chains disposed before the next `await` are published together. */
  tryNext(): DescChain | undefined {
    return this.ended ? undefined : this.runner.takeNow();
  }

  /**
   * The batch form: calls `handler` for each chain, with no promise between them, and returns the
   * chain when the handler is done. A `ChainError` fails only its request. Settles
   * once the stream has ended and every handler has finished.
   */
  async forEach(handler: ChainHandler, options: ForEachOptions = {}): Promise<void> {
    const batch = new BatchServer(this.runner, handler, options, () => this[Symbol.dispose]());
    const isOver = (): boolean => this.ended;
    while (await this.wait()) {
      batch.serve(isOver);
      if (batch.isFull) await batch.oneFinished();
    }
    await batch.finished();
  }

  return(): Promise<IteratorResult<DescChain, undefined>> {
    this[Symbol.dispose]();
    return Promise.resolve(DONE);
  }

  /** Ends the stream and gives the queue back to its device. Chains already taken stay usable. */
  [Symbol.dispose](): void {
    if (this.ended) return;
    this.ended = true;
    this.runner.onWake = undefined;
    this.onEnd?.();
    this.serveWaiters();
  }

  private readonly attempt = (): IteratorResult<DescChain, undefined> | undefined => {
    if (this.ended) return DONE;
    const chain = this.runner.take();
    return chain === undefined ? undefined : { done: false, value: chain };
  };

  private until<T>(attempt: () => T | undefined): Promise<T> {
    return new Promise((resolve) => {
      this.waiters.push(() => {
        const result = attempt();
        if (result !== undefined) resolve(result);
        return result !== undefined;
      });
      this.runner.park();
    });
  }

  private serveWaiters(): void {
    while (this.waiters[0]?.()) this.waiters.shift();
    if (this.waiters.length > 0) this.runner.park();
  }
}
