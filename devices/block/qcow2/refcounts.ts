import { Entry, entryFor, MAX_REFCOUNT_TABLE_BYTES, type Span } from './format.js';
import type { ImageHeader } from './header.js';
import type { ImageFile } from './image-file.js';
import { RefcountBlock } from './refcount-block.js';
import type { TableGuard } from './table-guard.js';

/** Adds a span to a list, joining it to the last if it follows that. */
export function appendSpan(spans: Span[], span: Span): void {
  const last = spans.at(-1);
  if (!last || last.offset + last.length !== span.offset) spans.push(span);
  else spans[spans.length - 1] = { offset: last.offset, length: last.length + span.length };
}

/**
 * How often each cluster of the file is referred to. Blocks are read when they are needed and
 * written straight back. Make one call at a time.
 */
export class Refcounts {
  private readonly clusterSize: number;
  /** The clusters that one block counts. */
  private readonly perBlock: number;
  private place: Span;
  /** No cluster before this one is free. */
  private firstFree = 0;

  private constructor(
    private readonly file: ImageFile,
    private readonly header: ImageHeader,
    private readonly guard: TableGuard,
    private table: Buffer,
  ) {
    this.clusterSize = header.clusterSize;
    this.perBlock = (header.clusterSize * 8) / 2 ** header.refcountOrder;
    this.place = header.refcountTable;
  }

  /** Refuses a table that could not be written safely. `guard` has the header and the L1 table. */
  static async load(file: ImageFile, header: ImageHeader, guard: TableGuard): Promise<Refcounts> {
    const { refcountTable, clusterSize: length } = header;
    const counts = new Refcounts(file, header, guard, await file.read(refcountTable));
    const protect = (span: Span): void => {
      if (span.offset % length !== 0 || span.offset >= file.end || guard.claimsOn(span) > 0) {
        throw file.damaged('its refcounts are misaligned, past its end, or on top of a table');
      }
      guard.add(span);
    };
    file.measure();
    protect(refcountTable);
    for (let index = 0; index < counts.blocks; index++) {
      const offset = counts.blockOffset(index);
      if (offset !== 0) protect({ offset, length });
    }
    return counts;
  }

  /**
   * Takes some free clusters, up to `most` bytes, in spans of at least `least` bytes. They are
   * zeroed and then counted, though not yet durably.
   */
  async claim(most: number, least = this.clusterSize): Promise<Span[]> {
    const { clusterSize, perBlock } = this;
    if (least > (perBlock / 2) * clusterSize) {
      throw this.file.refuse("has clusters too small for that size: use 'qemu-img resize'");
    }
    for (let index = Math.floor(this.firstFree / perBlock); ; index++) {
      if (index >= this.blocks) await this.growTable();
      if (this.blockOffset(index) === 0) await this.addBlock(index);
      const block = await this.readBlock(index);
      const spans = this.findFree(block, index * perBlock, most, least);
      if (spans.length === 0) continue;
      for (const span of spans) await this.file.prepare(span);
      for (const cluster of this.clustersOf(spans)) block.set(cluster % perBlock, 1);
      await this.file.write(block.bytes, this.blockOffset(index));
      return spans;
    }
  }

  /** Drops one reference to each cluster of each span. Gives the spans that have become free. */
  async release(spans: readonly Span[]): Promise<Span[]> {
    const { clusterSize: length, perBlock } = this;
    const clusters = Float64Array.from(this.clustersOf(spans)).sort();
    const freed: Span[] = [];
    for (let next = 0; next < clusters.length;) {
      const index = Math.floor(clusters[next]! / perBlock);
      const block = this.blockOffset(index) === 0 ? undefined : await this.readBlock(index);
      for (; next < clusters.length && clusters[next]! < (index + 1) * perBlock; next++) {
        const cluster = clusters[next]!;
        const count = block?.get(cluster % perBlock) ?? 0;
        if (count > 0) block?.set(cluster % perBlock, count - 1);
        if (count !== 1) continue;
        appendSpan(freed, { offset: cluster * length, length });
        this.firstFree = Math.min(this.firstFree, cluster);
      }
      if (block) await this.file.write(block.bytes, this.blockOffset(index));
    }
    return freed;
  }

  private get blocks(): number {
    return this.table.length / Entry.size;
  }

  private blockOffset(index: number): number {
    if (index >= this.blocks) return 0;
    const { high, low } = Entry.read(this.table, index * Entry.size);
    return high * 2 ** 32 + low;
  }

  private async readBlock(index: number): Promise<RefcountBlock> {
    const span = { offset: this.blockOffset(index), length: this.clusterSize };
    return new RefcountBlock(await this.file.read(span), this.header.refcountOrder);
  }

  private *clustersOf(spans: readonly Span[]): Generator<number> {
    for (const { offset, length } of spans) {
      for (let at = offset; at < offset + length; at += this.clusterSize)
        yield at / this.clusterSize;
    }
  }

  /** In the block that starts with the cluster `base`. */
  private findFree(block: RefcountBlock, base: number, most: number, least: number): Span[] {
    const { clusterSize: length } = this;
    const spans: Span[] = [];
    let total = 0;
    for (let i = Math.max(this.firstFree - base, 0); i < this.perBlock && total < most; i++) {
      if (block.get(i) === 0) {
        const span = { offset: (base + i) * length, length };
        this.checkUnused(span);
        appendSpan(spans, span);
        total += length;
        continue;
      }
      if (base + i === this.firstFree) this.firstFree++;
      if ((spans.at(-1)?.length ?? least) < least) total -= spans.pop()!.length;
    }
    return spans.filter((span) => span.length >= least);
  }

  /** Counts that call a table free cannot be trusted with data either. */
  private checkUnused(span: Span): void {
    if (this.guard.claimsOn(span) > 0) throw this.file.damaged('a table is counted as free');
  }

  /** Writes new blocks, from `index` on, that count themselves and `more` clusters after them. */
  private async writeBlocks(index: number, count: number, more: number): Promise<number> {
    const { clusterSize } = this;
    const offset = index * this.perBlock * clusterSize;
    const span = { offset, length: (count + more) * clusterSize };
    this.checkUnused(span);
    const blocks = new RefcountBlock(Buffer.alloc(count * clusterSize), this.header.refcountOrder);
    for (let i = 0; i < count + more; i++) blocks.set(i, 1);
    await this.file.write(blocks.bytes, offset);
    return offset;
  }

  /** A new block goes in the first of the clusters that it counts, which were all free. */
  private async addBlock(index: number): Promise<void> {
    const offset = await this.writeBlocks(index, 1, 0);
    await this.file.sync();
    const entry = Entry.encode(entryFor(offset));
    await this.file.patch(entry, this.place.offset + index * Entry.size);
    this.table.set(entry, index * Entry.size);
    this.guard.add({ offset, length: this.clusterSize });
  }

  /** Moves to a table twice as long, just past all that the old one could count. */
  private async growTable(): Promise<void> {
    const { clusterSize, file, place: old, blocks: first } = this;
    if (2 * old.length > MAX_REFCOUNT_TABLE_BYTES) {
      throw file.refuse('is as large as its cluster size allows: convert it to larger clusters');
    }
    const table = Buffer.concat([this.table], 2 * old.length);
    const clusters = table.length / clusterSize;
    const count = Math.ceil(clusters / (this.perBlock - 1));
    const start = await this.writeBlocks(first, count, clusters);
    for (let i = 0; i < count; i++) {
      Entry.write(table, (first + i) * Entry.size, entryFor(start + i * clusterSize));
    }
    const offset = start + count * clusterSize;
    await file.write(table, offset);
    await file.sync();
    await file.updateHeader({ refcountTableOffset: offset, refcountTableClusters: clusters });
    this.table = table;
    this.place = { offset, length: table.length };
    this.guard.add({ offset: start, length: (count + clusters) * clusterSize });
    await file.sync();
    this.guard.remove(old);
    await this.release([old]);
  }
}
