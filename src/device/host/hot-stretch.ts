import { copyMapped, prefetchMapped } from '../../sys/mapped-copy.js';
import { Mapping } from '../../sys/mapping.js';
import { findCachedPages } from '../../sys/page-cache.js';
import type { IoVector } from './io-vector.js';

const PAGE_SHIFT = 12;
export const PAGE_BYTES = 2 ** PAGE_SHIFT;
/** What one page table maps. */
export const STRETCH_BYTES = 2 ** 21;
const PAGES = STRETCH_BYTES / PAGE_BYTES;
const surveyed = new Uint8Array(PAGES);

/** A stretch of a file: which of its pages the kernel has lately had cached, and perhaps a mapping. */
export class HotStretch {
  /** Reads in this period that asked only for pages in `cached`. */
  rereads = 0;
  private mapping: Mapping | undefined = undefined;
  private address = NaN;
  private readonly cached = new Int32Array(PAGES / 32);
  /** The last page that a read has had whole. */
  private highest = -1;
  private wasSurveyed = false;

  /** It is the `index`th of its owner's file. */
  constructor(
    public owner: object | undefined,
    public index: number,
  ) {}

  get isMapped(): boolean {
    return this.mapping !== undefined;
  }

  /** A read has found these bytes in the page cache. Only whole pages count. */
  note(offset: number, length: number): void {
    const end = Math.min(offset + length, STRETCH_BYTES) >> PAGE_SHIFT;
    for (let page = (offset + PAGE_BYTES - 1) >> PAGE_SHIFT; page < end; page++) {
      this.cached[page >> 5]! |= 1 << page;
      if (page > this.highest) this.highest = page;
    }
  }

  /** Asks the kernel about all the pages at once, once in a period. It must be mapped. */
  survey(): void {
    if (this.wasSurveyed) return;
    this.wasSurveyed = true;
    if (!findCachedPages(this.mapping!, surveyed)) return;
    for (let page = 0; page < PAGES; page++) {
      this.cached[page >> 5]! |= (surveyed[page]! & 1) << page;
    }
  }

  /** Whether these bytes were cached, and a page after them has been read. */
  has(offset: number, length: number): boolean {
    const last = (offset + length - 1) >> PAGE_SHIFT;
    if (last >= this.highest) return false;
    for (let page = offset >> PAGE_SHIFT; page <= last; page++) {
      if ((this.cached[page >> 5]! & (1 << page)) === 0) return false;
    }
    return true;
  }

  map(fd: number): void {
    this.mapping = Mapping.readOnly(fd, this.index * STRETCH_BYTES, STRETCH_BYTES);
    this.address = this.mapping.address;
  }

  /**
   * Copies bytes that it `has`. Gives a `Copied`. A file's last page reads as zeros past its end,
   * so it is a later page still being there that shows the bytes to be real.
   */
  copy(offset: number, vector: IoVector): number {
    const { address } = this;
    const witness = address + (this.highest << PAGE_SHIFT);
    return copyMapped(address + offset, vector.address, vector.count, witness);
  }

  prefetch(offset: number): void {
    if (this.isMapped) prefetchMapped(this.address + offset);
  }

  /** Forgets what was cached. */
  endPeriod(): void {
    this.cached.fill(0);
    this.highest = -1;
    this.rereads = 0;
    this.wasSurveyed = false;
  }

  release(): void {
    this.endPeriod();
    this.mapping?.[Symbol.dispose]();
    this.mapping = this.owner = undefined;
  }
}
