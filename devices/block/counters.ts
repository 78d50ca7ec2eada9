/** The reads, or the writes, that a disk has finished. */
export class TransferCounters {
  /** -0 is no small integer, so V8 does not recompile the request path when this passes 2 GiB. */
  private bytes = -0;
  private operations = 0;
  private totalMs = 0;
  private minMs = Infinity;
  private maxMs = 0;

  add(bytes: number, elapsedMs: number): void {
    this.bytes += bytes;
    this.operations++;
    this.totalMs += elapsedMs;
    if (elapsedMs < this.minMs) this.minMs = elapsedMs;
    if (elapsedMs > this.maxMs) this.maxMs = elapsedMs;
  }

  /** Under Cloud Hypervisor's names. Latencies are in microseconds. */
  report(prefix: 'read' | 'write'): Record<string, number> {
    const micros = (ms: number): number => (this.operations > 0 ? Math.round(ms * 1000) : 0);
    return {
      [`${prefix}_bytes`]: Math.abs(this.bytes),
      [`${prefix}_ops`]: this.operations,
      [`${prefix}_latency_min`]: micros(this.minMs),
      [`${prefix}_latency_max`]: micros(this.maxMs),
      [`${prefix}_latency_avg`]: micros(this.totalMs / this.operations),
    };
  }
}
