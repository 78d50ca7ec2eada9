import type { DescChain } from './desc-chain.js';
import { isChainError } from './errors.js';
import type { QueueRunner } from './queue-runner.js';

/** Serves one request. */
export type ChainHandler = (chain: DescChain) => void | Promise<void>;

/** How `DescChainStream.forEach` serves. */
export interface ForEachOptions {
  /** How many async handlers may run at once. The default is no limit. */
  readonly concurrency?: number;
  /**
   * Sees a waiting chain just before the handler gets the one ahead of it, so as to prefetch what
   * it will need. Not every chain is shown, and the guest can still change its bytes.
   */
  readonly preview?: (chain: DescChain) => void;
}

/** Passes a queue's chains to a handler, and returns each when the handler is done. */
export class BatchServer {
  private readonly concurrency: number;
  private readonly preview: ForEachOptions['preview'];
  private open = 0;
  private onFinished: (() => void) | undefined = undefined;
  private readonly errors: unknown[] = [];

  constructor(
    private readonly runner: QueueRunner,
    private readonly handler: ChainHandler,
    { concurrency = Infinity, preview }: ForEachOptions,
    private readonly onError: () => void,
  ) {
    this.concurrency = concurrency;
    this.preview = preview;
  }

  get isFull(): boolean {
    return this.open >= this.concurrency;
  }

  /** Serves chains until there are none, the queue has had its turn, or too many are open. */
  serve(isOver: () => boolean): void {
    let ahead: DescChain | undefined;
    while (!this.isFull && !isOver()) {
      const chain = ahead ?? this.runner.take();
      if (chain === undefined) return;
      const looksAhead = this.preview !== undefined && this.open + 1 < this.concurrency;
      ahead = looksAhead ? this.runner.take() : undefined;
      if (ahead !== undefined) this.show(ahead);
      this.handle(chain);
    }
    ahead?.putBack();
  }

  oneFinished(): Promise<void> {
    return new Promise((resolve) => (this.onFinished = resolve));
  }

  /** Waits for every handler, and throws the first error that was no `ChainError`. */
  async finished(): Promise<void> {
    while (this.open > 0) await this.oneFinished();
    if (this.errors.length > 0) throw this.errors[0];
  }

  private show(chain: DescChain): void {
    try {
      this.preview!(chain);
    } catch (error) {
      // The handler will meet a malformed request for itself.
      if (!isChainError(error)) this.stop(error);
    }
  }

  private handle(chain: DescChain): void {
    try {
      const work = this.handler(chain);
      if (work instanceof Promise) this.follow(chain, work);
      else chain[Symbol.dispose]();
    } catch (error) {
      this.fail(chain, error);
    }
  }

  private follow(chain: DescChain, work: Promise<void>): void {
    this.open++;
    work.then(
      () => {
        chain[Symbol.dispose]();
        this.close();
      },
      (error: unknown) => {
        this.fail(chain, error);
        this.close();
      },
    );
  }

  private close(): void {
    const { onFinished } = this;
    this.open--;
    this.onFinished = undefined;
    onFinished?.();
  }

  private fail(chain: DescChain, error: unknown): void {
    if (isChainError(error)) {
      this.runner.reject(chain, error);
    } else {
      chain[Symbol.dispose]();
      this.stop(error);
    }
  }

  private stop(error: unknown): void {
    this.errors.push(error);
    this.onError();
  }
}
