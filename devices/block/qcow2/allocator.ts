import { SerialExecutor } from 'belltrap';
import { type Span, widen } from './format.js';
import type { ImageFile } from './image-file.js';
import { appendSpan, type Refcounts } from './refcounts.js';

/** A reserve costs a sync, and a kill leaks what is left of it, so each is twice the last. */
const [FIRST_RESERVE, LARGEST_RESERVE] = [2 ** 20, 2 ** 26];
/** This many clusters are freed without waiting for a flush. */
const MAX_RETIRED = 4096;

/**
 * Hands out clusters and takes them back, in an order that no crash can turn into damage. One that
 * is handed out is already counted and zeroed, durably. One that is taken back stays counted until
 * the entry that dropped it is durable, and the I/O that might still use it is over.
 */
export class Allocator {
  private readonly executor = new SerialExecutor();
  private reserve: Span[] = [];
  private nextReserve: number;
  private retired: Span[] = [];
  private retiredClusters = 0;

  constructor(
    private readonly file: ImageFile,
    private readonly refcounts: Refcounts,
    private readonly clusterSize: number,
  ) {
    this.nextReserve = Math.max(FIRST_RESERVE, clusterSize);
  }

  /** Enough is waiting that `reclaim` should be called. */
  get isBehind(): boolean {
    return this.retiredClusters >= MAX_RETIRED;
  }

  /** Consecutive clusters: at least one, and at most `length` bytes. */
  allocate(length: number): Promise<Span> {
    return this.executor.run(async () => {
      if (this.reserve.length === 0) await this.refill();
      const span = this.reserve.shift()!;
      if (span.length <= length) return span;
      this.reserve.unshift({ offset: span.offset + length, length: span.length - length });
      return { offset: span.offset, length };
    });
  }

  /** Exactly `length` bytes of consecutive clusters. */
  allocateWhole(length: number): Promise<Span> {
    return this.executor.run(async () => (await this.claim(length, length))[0]!);
  }

  /** A reference to the clusters that hold this span has been dropped from the file. */
  retire(span: Span): void {
    const clusters = widen(span, this.clusterSize);
    appendSpan(this.retired, clusters);
    this.retiredClusters += clusters.length / this.clusterSize;
  }

  /** Syncs the file, and frees what was retired once `inFlight` has settled. */
  async reclaim(inFlight: Iterable<Promise<unknown>>): Promise<void> {
    const { retired } = this;
    if (retired.length === 0) return this.file.sync();
    [this.retired, this.retiredClusters] = [[], 0];
    await Promise.all([this.file.sync(), Promise.allSettled(inFlight)]);
    await this.executor.run(async () => {
      const freed = await this.refcounts.release(retired);
      if (!this.file.sparse) return;
      for (const { offset, length } of freed) await this.file.host.punchHole(offset, length);
    });
  }

  /** Leaves nothing leaked. Call it when no I/O is in flight. */
  async settle(): Promise<void> {
    if (this.retired.length > 0) await this.reclaim([]);
    await this.executor.run(async () => {
      const last = (await this.refcounts.release(this.reserve.splice(0))).at(-1);
      if (!last || last.offset + last.length !== this.file.end) return;
      // This is only tidiness, and a block device cannot be shortened.
      await this.file.truncate(last.offset).catch(() => undefined);
    });
  }

  private async refill(): Promise<void> {
    const { clusterSize } = this;
    this.reserve = await this.claim(this.nextReserve, clusterSize).catch(() => {
      // Storage that is nearly full may still have room for less.
      this.nextReserve = clusterSize;
      return this.claim(clusterSize, clusterSize);
    });
    this.nextReserve = Math.min(2 * this.nextReserve, LARGEST_RESERVE);
  }

  private async claim(most: number, least: number): Promise<Span[]> {
    const spans = await this.refcounts.claim(most, least);
    await this.file.sync();
    return spans;
  }
}
