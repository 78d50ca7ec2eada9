import { performance } from 'node:perf_hooks';
import type { DescChain } from './desc-chain.js';

/** Under load, one request in this many is timed. It is prime, so as not to follow a pattern. */
const SAMPLE_STRIDE = 31;
/** Requests that come further apart than this are all timed. */
const SPARSE_US = 1000;
/** Bucket `n` counts latencies of up to 2^n microseconds. */
const BUCKETS = 32;

/** Microseconds modulo 2^32, which V8 keeps unboxed. */
function clockUs(): number {
  return (performance.now() * 1000) | 0;
}

/** Sees a request just before the driver does. `latencyUs` is unknown if it was taken earlier. */
export type RequestTap = (queue: number, chain: DescChain, latencyUs: number | undefined) => void;

/** Measures what passes through all of a device's queues, for its counters and for tracing. */
export class RequestMeter {
  // -0 is no small integer, so V8 keeps these as doubles and does not recompile the request path
  // when they pass 2 GiB.
  private bytesIn = -0;
  private bytesOut = -0;
  private readonly latencies = new Float64Array(BUCKETS);
  private latencySum = -0;
  private untilSample = 1;
  private sampledAt = 0;
  private tap: RequestTap | undefined = undefined;

  /** While there is a tap, every request is timed. */
  setTap(tap: RequestTap | undefined): void {
    this.tap = tap;
    this.untilSample = 1;
  }

  taken(chain: DescChain): void {
    if (--this.untilSample > 0) return;
    const now = clockUs();
    const sparse = (now - this.sampledAt) >>> 0 > SPARSE_US;
    this.untilSample = sparse || this.tap !== undefined ? 1 : SAMPLE_STRIDE;
    this.sampledAt = now;
    chain.takenAt = now || 1;
  }

  returned(queue: number, chain: DescChain): void {
    this.bytesIn += chain.readableBytes;
    this.bytesOut += chain.written;
    if (chain.takenAt !== 0 || this.tap !== undefined) this.record(queue, chain);
  }

  /** `latency_le_N` counts timed requests that took up to N µs, and more than half of that. */
  counters(): Record<string, number> {
    const counters: Record<string, number> = {
      bytes_in: Math.abs(this.bytesIn),
      bytes_out: Math.abs(this.bytesOut),
      latency_sum: Math.abs(this.latencySum),
    };
    this.latencies.forEach((count, bucket) => {
      if (count > 0) counters[`latency_le_${2 ** bucket}`] = count;
    });
    return counters;
  }

  private record(queue: number, chain: DescChain): void {
    const latencyUs =
      chain.takenAt === 0 ? undefined : Math.max((clockUs() - chain.takenAt) | 0, 0);
    if (latencyUs !== undefined) this.latencies[32 - Math.clz32(Math.max(latencyUs - 1, 0))]!++;
    this.latencySum += latencyUs ?? 0;
    this.tap?.(queue, chain, latencyUs);
  }
}
