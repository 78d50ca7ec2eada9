import { type Pollable, poller, PollWindow } from '../poller.js';
import type { FdWatcher } from '../fd-watcher.js';

/** Takes a system call's result, which is -errno on failure. */
export type Completion = (result: number) => void;

/** The part that io_uring and the thread pool share: numbered slots for calls in flight. */
export abstract class CompletionSource implements Pollable {
  pollUntil = 0;
  protected abstract readonly watcher: FdWatcher;
  private readonly completions: (Completion | undefined)[];
  private readonly free: number[];
  private readonly backlog: (() => void)[] = [];
  private readonly window = new PollWindow();
  private watching = false;
  private asleep = false;

  protected constructor(private readonly slots: number) {
    this.completions = new Array<undefined>(slots).fill(undefined);
    this.free = Array.from({ length: slots }, (_, i) => slots - 1 - i);
  }

  abstract poll(): boolean;

  wake(): void {
    this.watching = false;
    if (this.asleep) {
      this.asleep = false;
      this.window.missed();
      this.watcher.want({});
    }
    this.reap();
    while (this.free.length > 0 && this.backlog.length > 0) this.backlog.shift()!();
    if (this.inFlight > 0) this.watch();
  }

  sleep(): boolean {
    this.asleep = true;
    this.watcher.want({ readable: true });
    return true;
  }

  protected get inFlight(): number {
    return this.slots - this.free.length;
  }

  /** Calls `complete` for each call that has finished. */
  protected abstract reap(): void;

  /** A slot for a call, or nothing if all are taken: then use `later`. */
  protected claim(completion: Completion): number | undefined {
    const slot = this.free.pop();
    if (slot === undefined) return undefined;
    this.completions[slot] = completion;
    this.watch();
    return slot;
  }

  protected later(retry: () => void): void {
    this.backlog.push(retry);
  }

  protected complete(slot: number, result: number): void {
    const completion = this.completions[slot]!;
    this.completions[slot] = undefined;
    this.free.push(slot);
    completion(result);
  }

  private watch(): void {
    if (this.watching) return;
    this.watching = true;
    this.pollUntil = this.window.open();
    poller.add(this);
  }
}
