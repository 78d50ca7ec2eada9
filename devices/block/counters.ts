import { performance } from 'node:perf_hooks';

/** Timing a cached read adds a twentieth to it, so requests that come close together are sampled. */
const SPARSE_MS = 0.1;
const TIMED_STRIDE = 13;

/** The reads, or the writes, that a disk has finished. */
export class TransferCounters {
  /** -0 is no small integer, so V8 does not recompile the request path when this passes 2 GiB. */
  private bytes = -0;
  private operations = 0;
  private timed = 0;
  private untilTimed = 1;
  private timedAt = 0;
  private totalMs = 0;
  private minMs = Infinity;
  private maxMs = 0;

  /** Gives the time, or 0 for a request that is not to be timed. */
  begin(): number {
    if (--this.untilTimed > 0) return 0;
    const now = performance.now();
    this.untilTimed = now - this.timedAt < SPARSE_MS ? TIMED_STRIDE : 1;
    return (this.timedAt = now);
  }

  /** `began` is what `begin` gave. */
  end(bytes: number, began: number): void {
    this.bytes += bytes;
    this.operations++;
    if (began === 0) return;
    const elapsedMs = performance.now() - began;
    this.timed++;
    this.totalMs += elapsedMs;
    if (elapsedMs < this.minMs) this.minMs = elapsedMs;
    if (elapsedMs > this.maxMs) this.maxMs = elapsedMs;
  }

  /** Under Cloud Hypervisor's names. Latencies are in microseconds. */
  report(prefix: 'read' | 'write'): Record<string, number> {
    const micros = (ms: number): number => (this.timed > 0 ? Math.round(ms * 1000) : 0);
    return {
      [`${prefix}_bytes`]: Math.abs(this.bytes),
      [`${prefix}_ops`]: this.operations,
      [`${prefix}_latency_min`]: micros(this.minMs),
      [`${prefix}_latency_max`]: micros(this.maxMs),
      [`${prefix}_latency_avg`]: micros(this.totalMs / this.timed),
    };
  }
}
