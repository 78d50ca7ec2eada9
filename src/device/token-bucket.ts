/** Cloud Hypervisor's token bucket. With a size or a time of 0 there is no limit. */
export interface TokenBucketConfig {
  /** The most tokens that it holds. It starts full. */
  readonly size: number;
  /** More tokens to start with, which are spent first and never come back. */
  readonly oneTimeBurst?: number | undefined;
  /** The milliseconds in which it goes from empty to full. */
  readonly refillTime: number;
}

const [FULL_AT, BURST_SPENT] = [0, 1];
/** Keeps the time within 64 bits, however great a debt is. */
const MAX_COST_NS = 1e15;

/**
 * A token bucket that threads and processes can share. All that it stores is when it will next be
 * full, so that one atomic exchange takes tokens out.
 */
export class TokenBucket {
  /** The length of its state. */
  static readonly WORDS = 2;
  private readonly nsPerToken: number;

  constructor(
    private readonly config: TokenBucketConfig,
    private readonly state: BigInt64Array,
  ) {
    this.nsPerToken = (config.refillTime * 1e6) / config.size;
  }

  /** Takes tokens, on credit if need be. Gives the milliseconds until there is one more to take. */
  spend(tokens: number, now = process.hrtime.bigint()): number {
    const { state, nsPerToken } = this;
    const { oneTimeBurst = 0, refillTime } = this.config;
    const burst = Math.max(
      oneTimeBurst - Number(Atomics.add(state, BURST_SPENT, BigInt(tokens))),
      0,
    );
    if (tokens < burst) return 0;
    const cost = BigInt(Math.round(Math.min((tokens - burst) * nsPerToken, MAX_COST_NS)));
    let before, after;
    do {
      before = Atomics.load(state, FULL_AT);
      after = (before > now ? before : now) + cost;
    } while (Atomics.compareExchange(state, FULL_AT, before, after) !== before);
    return Math.max((Number(after - now) + nsPerToken) / 1e6 - refillTime, 0);
  }
}
