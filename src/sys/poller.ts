import { availableParallelism } from 'node:os';
import { performance } from 'node:perf_hooks';
import { rawSyscall } from './syscall.js';

const yieldCpu = rawSyscall('sched_yield');

/** Something that waits for work, and can either be asked for it or be woken by a descriptor. */
export interface Pollable {
  /** When to stop asking and call `sleep`, on the clock of `performance.now`. */
  readonly pollUntil: number;
  /** Whether there is a reason to call `wake`. */
  poll(): boolean;
  wake(): void;
  /** Arms the wake-up. False if work came in meanwhile, and no wake-up may follow for it. */
  sleep(): boolean;
}

/** How long to spin before the event loop gets a turn. */
const SPIN_SLICE_MS = 0.02;
/** Losing the CPU for this long means that other work wants it, so polling stops for a while. */
const CONTENDED_MS = 0.5;
const BACK_OFF_MS = 5;
const MIN_WINDOW_MS = 0.01;
export const DEFAULT_POLL_US = 200;

/**
 * Spins, between turns of the event loop, for every source in this thread that has just run out of
 * work. Waking a sleeping process costs more than most requests do.
 */
class Poller {
  /** The longest that a source is polled. With one CPU, spinning only keeps the driver off it. */
  maxWindowMs = availableParallelism() > 1 ? DEFAULT_POLL_US / 1000 : 0;
  private readonly sources: Pollable[] = [];
  private scheduled = false;
  private backOffUntil = 0;

  /** Looks at `source` after the event loop's next turn, and until it wakes or sleeps. */
  add(source: Pollable): void {
    if (!this.sources.includes(source)) this.sources.push(source);
    this.schedule();
  }

  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    setImmediate(this.spin);
  }

  /** What we wait for may itself be waiting for this CPU. Gives the time afterwards. */
  private giveWay(before: number): number {
    yieldCpu();
    const now = performance.now();
    if (now - before > CONTENDED_MS) this.backOffUntil = now + BACK_OFF_MS;
    return now;
  }

  private readonly spin = (): void => {
    const { sources } = this;
    const woken: Pollable[] = [];
    let now = performance.now();
    for (const end = now + SPIN_SLICE_MS; ; now = this.giveWay(now)) {
      let kept = 0;
      for (const source of sources) {
        if (source.poll()) woken.push(source);
        else if (now < source.pollUntil && now > this.backOffUntil) sources[kept++] = source;
        else if (!source.sleep()) woken.push(source);
      }
      while (sources.length > kept) sources.pop();
      if (woken.length > 0 || kept === 0 || now >= end) break;
    }
    this.scheduled = false;
    if (sources.length > 0) this.schedule();
    for (const source of woken) source.wake();
  };
}

export const poller = new Poller();

/** Learns how long one source is worth polling: not at all, if its work comes far apart. */
export class PollWindow {
  private windowMs = 0;
  private idleSince = 0;

  /** The source has run out of work. Gives the time until which to poll it. */
  open(): number {
    this.idleSince = performance.now();
    return this.idleSince + this.windowMs;
  }

  /** The source slept, and work has now come. */
  missed(): void {
    const { maxWindowMs } = poller;
    // The gap includes the wake-up itself, which polling would have saved.
    if (performance.now() - this.idleSince < 2 * maxWindowMs) this.windowMs = maxWindowMs;
    else this.windowMs = this.windowMs < MIN_WINDOW_MS ? 0 : this.windowMs / 2;
  }
}
