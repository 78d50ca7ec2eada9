import { countCompleted, settleInterrupts } from '../sys/interrupts/interrupt-line.js';
import { type Pollable, poller, PollWindow } from '../sys/poller.js';
import type { DescChain } from './desc-chain.js';
import { type ChainError, QueueError } from './errors.js';
import { InterruptPacer } from './interrupt-pacer.js';
import type { Queue } from './queue.js';
import { RequestMeter } from './request-meter.js';
import { TurnClock } from './turn-clock.js';

/** What a runner tells its device. */
export interface RunnerEvents {
  /** The driver wants to hear of the chains that were returned. */
  interrupt(): void;
  /** A request was malformed, and has been returned. */
  badRequest(error: ChainError, chain: DescChain): void;
  /** The ring is corrupt, and the queue has stopped. */
  fault(error: QueueError): void;
}

/** The reasons for which a started queue gives no chains. */
export const Hold = {
  Paused: 1,
  Disabled: 2,
  Stopping: 4,
  Unmapped: 8,
  Faulted: 16,
  Throttled: 32,
} as const;

/**
 * Runs one of a device's queues, across its starts and stops: hands out chains, batches their
 * completions, and polls or sleeps when there are none. A `DescChainStream` is its public face.
 */
export class QueueRunner implements Pollable {
  queue: Queue | undefined = undefined;
  pollUntil = 0;
  /** Called when the reader that parked should try again. */
  onWake: (() => void) | undefined = undefined;
  /**
   * Told of each chain that is taken, for a rate limit. `midBurst` is for `takeNow`, and `again` for
   * a chain that had been put back.
   */
  onTaken: ((chain: DescChain, midBurst: boolean, again: boolean) => void) | undefined = undefined;
  /** Completions are kept from the driver, so that a paused device's saved state stays true. */
  frozen = false;
  readonly counters = { requests: 0, interrupts: 0, bells: 0, bad_requests: 0, ring_faults: 0 };
  /** `queue`, while nothing holds it. */
  private running: Queue | undefined = undefined;
  private holds = 0;
  /** How many of the next chains have been taken before. */
  private putBack = 0;
  private parked = false;
  private justWoken = false;
  /** It gives no more chains until the event loop has had a turn. */
  private hadTurn = false;
  private asleep = false;
  private flushScheduled = false;
  private onIdle: (() => void)[] = [];
  private readonly clock = new TurnClock();
  private readonly pacer = new InterruptPacer();
  private readonly window = new PollWindow();

  constructor(
    readonly events: RunnerEvents,
    private readonly meter = new RequestMeter(),
    private readonly index = 0,
  ) {}

  start(queue: Queue): void {
    this.queue = queue;
    this.putBack = 0;
    queue.onReturned = this.onReturned;
    // The bell for what is pending may have rung before we listened, so this also looks.
    this.setHold(Hold.Stopping | Hold.Unmapped | Hold.Faulted, false);
  }

  /** Lets go of the queue and revokes its chains. Gives the index to resume from. */
  stop(): number | undefined {
    const { queue } = this;
    this.flush();
    settleInterrupts();
    this.queue = this.running = undefined;
    this.settle();
    return queue?.close();
  }

  setHold(reasons: number, on: boolean): void {
    this.holds = on ? this.holds | reasons : this.holds & ~reasons;
    this.running = this.holds === 0 ? this.queue : undefined;
    if (!on && this.parked) poller.add(this);
  }

  /** The requests that the driver has offered and not had back. */
  get depth(): number {
    return (this.queue?.held ?? 0) + (this.poll() ? this.running!.known : 0);
  }

  /** Resolves when the device holds none of the queue's chains. */
  async idle(): Promise<void> {
    if (this.queue?.held) await new Promise<void>((resolve) => this.onIdle.push(resolve));
  }

  /** The next good chain, unless the queue is empty or has had its turn. Publishes when due. */
  take(): DescChain | undefined {
    while (this.running !== undefined && !this.isTurnOver()) {
      const chain = this.pop(false);
      if (chain?.error === undefined) return chain;
      this.reject(chain, chain.error);
    }
    return undefined;
  }

  /** The next good chain. As nothing is published, a loop on this ends with the ring at latest. */
  takeNow(): DescChain | undefined {
    for (;;) {
      const chain = this.pop(true);
      if (chain?.error === undefined) return chain;
      this.reject(chain, chain.error);
    }
  }

  /** Whether to `take` now, rather than `park`. */
  isReady(): boolean {
    return this.poll() && (this.justWoken || !this.isTurnOver());
  }

  /** Has `onWake` called when there is a chain, and not before the event loop has had a turn. */
  park(): void {
    this.flush();
    this.parked = true;
    this.pollUntil = this.window.open();
    poller.add(this);
  }

  /** The driver rang the bell. */
  notify(): void {
    this.counters.bells++;
    if (this.asleep && this.poll()) this.wake();
    // A late bell, for a chain that polling found, has used up the request for one.
    else if (this.asleep) poller.add(this);
  }

  poll(): boolean {
    try {
      return this.running !== undefined && !this.running.isEmpty;
    } catch (error) {
      this.fault(error);
      return false;
    }
  }

  wake(): void {
    if (this.asleep) {
      this.asleep = false;
      this.window.missed();
      this.running?.disableNotification();
    }
    if (!this.parked) return;
    this.parked = false;
    this.hadTurn = false;
    this.clock.startTurn();
    this.justWoken = true;
    this.onWake?.();
    this.justWoken = false;
  }

  sleep(): boolean {
    this.asleep = true;
    try {
      return !this.running?.enableNotification();
    } catch (error) {
      this.fault(error);
      return true;
    }
  }

  /** Publishes what has been returned, and interrupts the driver if it asks for that. */
  flush(): void {
    if (this.frozen || (this.holds & Hold.Unmapped) !== 0) return;
    countCompleted(this.queue?.unannounced ?? 0);
    const wanted = this.queue?.prepareKick() === true;
    if (wanted) {
      this.counters.interrupts++;
      this.events.interrupt();
    }
    this.pacer.announced(wanted ? this.clock.read() : this.clock.now, wanted);
  }

  /** Returns a request that the device cannot serve. */
  reject(chain: DescChain, error: ChainError): void {
    this.counters.bad_requests++;
    this.events.badRequest(error, chain);
    chain[Symbol.dispose]();
  }

  /** A turn ends only with a batch, so that ending it costs no interrupt of its own. */
  private isTurnOver(): boolean {
    if (this.hadTurn) return true;
    const over = this.clock.isOver();
    const queue = this.running!;
    if (queue.unannounced === 0) this.pacer.idle(this.clock.now);
    else if (this.isBatchOver(queue, this.clock.now)) this.flush();
    else return false;
    return (this.hadTurn = over);
  }

  private isBatchOver(queue: Queue, now: number): boolean {
    if (queue.known === 0 && !this.poll()) return true;
    const { pacer } = this;
    if (!pacer.shouldLook(now)) return false;
    // The driver may have added more since the last look.
    const due = pacer.isDue(now, queue.unannounced, queue.known);
    if (due && (!this.poll() || pacer.isDue(now, queue.unannounced, queue.known))) return true;
    // A driver that is awake, or waking, takes these with no interrupt.
    if (!this.frozen) queue.publishUsed();
    return false;
  }

  private pop(midBurst: boolean): DescChain | undefined {
    try {
      const chain = this.running?.pop();
      if (chain === undefined) return undefined;
      this.counters.requests++;
      this.meter.taken(chain);
      const again = this.putBack > 0;
      if (again) this.putBack--;
      this.onTaken?.(chain, midBurst, again);
      return chain;
    } catch (error) {
      this.fault(error);
      return undefined;
    }
  }

  private fault(error: unknown): void {
    if (!(error instanceof QueueError)) throw error;
    this.setHold(Hold.Faulted, true);
    this.counters.ring_faults++;
    this.events.fault(error);
  }

  private readonly onReturned = (chain?: DescChain): void => {
    if (chain === undefined) {
      this.counters.requests--;
      this.putBack++;
    } else {
      this.meter.returned(this.index, chain);
    }
    // A tick comes only once the device's promises have run, so one serves a whole burst.
    if (this.flushScheduled) return;
    this.flushScheduled = true;
    process.nextTick(this.afterBurst);
  };

  private readonly afterBurst = (): void => {
    this.flushScheduled = false;
    this.flush();
    if (this.onIdle.length > 0 && this.queue?.held === 0) this.settle();
    // A chain that was put back rings no bell.
    if (this.asleep && this.poll()) this.wake();
  };

  private settle(): void {
    for (const resolve of this.onIdle.splice(0)) resolve();
  }
}
