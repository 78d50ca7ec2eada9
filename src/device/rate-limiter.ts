import type { DescChain } from '../queue/desc-chain.js';
import { Hold, type QueueRunner } from '../queue/queue-runner.js';
import { Mapping } from '../sys/mapping.js';
import { createMemfd } from '../sys/memfd.js';
import { TokenBucket, type TokenBucketConfig } from './token-bucket.js';

/** How fast a device may serve its guest. */
export interface RateLimit {
  /** A token is a byte that the device is given or writes, headers included. */
  readonly bandwidth?: TokenBucketConfig | undefined;
  /** A token is a request. */
  readonly ops?: TokenBucketConfig | undefined;
}

const SLOTS = 1024;
const SLOT_WORDS = 2 * TokenBucket.WORDS;
const STATE_BYTES = SLOTS * SLOT_WORDS * BigInt64Array.BYTES_PER_ELEMENT;
const MAX_TIMER_MS = 2 ** 31 - 1;

/** A memory file of full buckets. Devices that are given the same one share their limit. */
export function createRateLimitState(): number {
  return createMemfd('rate-limit', STATE_BYTES);
}

/** Charges for one queue's requests, and holds the queue until they are paid for. */
class QueueMeter {
  /** What a device writes is known only once it returns the chain. */
  private open: DescChain[] = [];
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly runner: QueueRunner,
    private readonly bandwidth: TokenBucket | undefined,
    private readonly ops: TokenBucket | undefined,
  ) {}

  readonly charge = (chain: DescChain, midBurst: boolean, again: boolean): void => {
    const waitMs = Math.max(this.chargeBytes(chain, again), this.ops?.spend(again ? 0 : 1) ?? 0);
    if (waitMs === 0) return;
    // A device that is gathering buffers for one packet gets to finish it.
    if (midBurst) queueMicrotask(() => this.hold(waitMs));
    else this.hold(waitMs);
  };

  private chargeBytes(chain: DescChain, again: boolean): number {
    if (!this.bandwidth) return 0;
    let bytes = again ? 0 : chain.readableBytes;
    for (const earlier of this.open) if (!earlier.isOpen) bytes += earlier.written;
    this.open = this.open.filter((earlier) => earlier.isOpen);
    if (chain.writableBytes > 0) this.open.push(chain);
    return this.bandwidth.spend(bytes);
  }

  private hold(ms: number): void {
    const release = (): void => this.runner.setHold(Hold.Throttled, false);
    this.runner.setHold(Hold.Throttled, true);
    clearTimeout(this.timer);
    this.timer = setTimeout(release, Math.min(Math.ceil(ms), MAX_TIMER_MS)).unref();
  }
}

/** A device's rate limit. A reset does not refill it. */
export class RateLimiter {
  private readonly state: BigInt64Array;

  /** `fd` is from `createRateLimitState`, and stays the caller's. */
  constructor(
    private readonly limit: RateLimit,
    fd: number,
  ) {
    this.state = new BigInt64Array(Mapping.shared(fd, 0, STATE_BYTES).buffer());
  }

  /** The queues draw on the same buckets, or if they are kept `apart`, each on its own. */
  attach(runners: readonly QueueRunner[], apart: boolean): void {
    const { bandwidth, ops } = this.limit;
    runners.forEach((runner, index) => {
      const at = (apart ? index % SLOTS : 0) * SLOT_WORDS;
      const buckets = [
        this.bucket(bandwidth, at),
        this.bucket(ops, at + TokenBucket.WORDS),
      ] as const;
      runner.onTaken = new QueueMeter(runner, ...buckets).charge;
    });
  }

  private bucket(config: TokenBucketConfig | undefined, at: number): TokenBucket | undefined {
    if (!config || config.size === 0 || config.refillTime === 0) return undefined;
    return new TokenBucket(config, this.state.subarray(at, at + TokenBucket.WORDS));
  }
}
