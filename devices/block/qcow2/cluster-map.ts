import { SerialExecutor } from 'belltrap';
import { BoundedCache } from './bounded-cache.js';
import { COMPRESSED, compressedSpan, Entry, offsetIn, OWNED, type Span, ZERO } from './format.js';
import type { ImageHeader } from './header.js';
import type { ImageFile } from './image-file.js';

/** L2 tables are cached in slices of up to this size. */
const SLICE_BYTES = 2 ** 16;
const CACHE_BYTES = 2 ** 25;

/** What a cluster of the disk holds. `Owned` can be written in place, and `Shared` must be copied. */
export const Kind = { Unallocated: 0, Zero: 1, Compressed: 2, Shared: 3, Owned: 4 } as const;

/** Consecutive bytes of the disk that are kept alike, within one slice of an L2 table. */
export interface Extent {
  readonly kind: (typeof Kind)[keyof typeof Kind];
  length: number;
  /** Where its first cluster is in the file, or 0. A zero cluster may have a place too. */
  readonly host: number;
  /** The bytes of the file that each of its clusters takes. */
  readonly stored: number;
}

/** The L1 and L2 tables, for reading: where each byte of the disk is. */
export class ClusterMap {
  /** Loads and changes take turns, so that a slice is never cached in a state that is out of date. */
  readonly executor = new SerialExecutor();
  /** The bytes of the disk that one L2 table covers. */
  readonly tableCovers: number;
  private readonly clusterSize: number;
  private readonly sliceBytes: number;
  private readonly sliceCovers: number;
  private readonly slices: BoundedCache<Buffer>;

  constructor(
    private readonly file: ImageFile,
    private readonly header: ImageHeader,
    public l1: Buffer,
  ) {
    const { clusterSize } = header;
    this.clusterSize = clusterSize;
    this.tableCovers = (clusterSize / Entry.size) * clusterSize;
    this.sliceBytes = Math.min(clusterSize, SLICE_BYTES);
    this.sliceCovers = (this.sliceBytes / Entry.size) * clusterSize;
    this.slices = new BoundedCache(CACHE_BYTES / this.sliceBytes);
  }

  /** The extent at `offset`, of at most `limit` bytes, or nothing if `load` must come first. */
  find(offset: number, limit: number): Extent | undefined {
    const { clusterSize, sliceCovers } = this;
    const index = Math.floor(offset / sliceCovers);
    const within = offset - index * sliceCovers;
    const most = Math.min(limit, sliceCovers - within);
    const slice = this.slices.get(index);
    if (slice === undefined) {
      if (this.tableAt(offset).offset !== 0) return undefined;
      return { kind: Kind.Unallocated, length: most, host: 0, stored: 0 };
    }
    const first = Math.floor(within / clusterSize);
    const extent = this.decode(Entry.read(slice, first * Entry.size));
    const { kind, host } = extent;
    extent.length = (first + 1) * clusterSize - within;
    for (let next = 1; extent.length < most && kind !== Kind.Compressed; next++) {
      const other = this.decode(Entry.read(slice, (first + next) * Entry.size));
      if (other.kind !== kind || other.host !== (host && host + next * clusterSize)) break;
      extent.length += clusterSize;
    }
    extent.length = Math.min(extent.length, most);
    return extent;
  }

  /** Caches the slice that covers `offset`. */
  load(offset: number): Promise<void> {
    const index = Math.floor(offset / this.sliceCovers);
    return this.executor.run(async () => {
      if (this.slices.has(index)) return;
      const place = this.tableAt(offset).offset + this.placeInTable(index * this.sliceCovers);
      this.slices.set(index, await this.file.read({ offset: place, length: this.sliceBytes }));
    });
  }

  /** `find`, for a caller that can wait. */
  async extentAt(offset: number, limit: number): Promise<Extent> {
    for (;;) {
      const extent = this.find(offset, limit);
      if (extent) return extent;
      await this.load(offset);
    }
  }

  /** The L2 table that covers `offset`. It is at 0 if there is none. */
  tableAt(offset: number): Span & { readonly owned: boolean } {
    const entry = Entry.read(this.l1, Math.floor(offset / this.tableCovers) * Entry.size);
    const place = this.checked(offsetIn(entry), 'L1');
    return { offset: place, length: this.clusterSize, owned: place !== 0 && entry.high >= OWNED };
  }

  /** How far into its L2 table the entry for `offset` is. */
  placeInTable(offset: number): number {
    return Math.floor((offset % this.tableCovers) / this.clusterSize) * Entry.size;
  }

  /** The entries from `offset` on have been changed in the file. */
  refresh(offset: number, entries: Uint8Array): void {
    const slice = this.slices.get(Math.floor(offset / this.sliceCovers));
    slice?.set(entries, this.placeInTable(offset) % this.sliceBytes);
  }

  private decode(entry: Entry): Extent {
    if ((entry.high & COMPRESSED) !== 0) {
      const { offset, length } = compressedSpan(entry, this.header.clusterBits);
      if (offset < this.clusterSize || offset >= this.file.end) throw this.badEntry('L2');
      return { kind: Kind.Compressed, length: 0, host: offset, stored: length };
    }
    const zero = this.header.version > 2 ? entry.low & ZERO : 0;
    const host = this.checked(offsetIn(entry) - zero, 'L2');
    const stored = host === 0 ? 0 : this.clusterSize;
    if (zero) return { kind: Kind.Zero, length: 0, host, stored };
    if (host === 0) return { kind: Kind.Unallocated, length: 0, host, stored };
    return { kind: entry.high >= OWNED ? Kind.Owned : Kind.Shared, length: 0, host, stored };
  }

  private checked(offset: number, table: string): number {
    if (offset >= this.file.end || (offset & (this.clusterSize - 1)) !== 0) {
      throw this.badEntry(table);
    }
    return offset;
  }

  private badEntry(table: string): Error {
    return this.file.damaged(`an ${table} entry is misaligned, or past the end of the file`);
  }
}
