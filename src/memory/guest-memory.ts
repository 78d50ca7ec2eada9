import { hex } from '../base/size.js';
import { DeviceRange } from './device-range.js';
import type { DirtyLog } from './dirty-log.js';
import { MemoryError } from './errors.js';
import { describeRegion, MemoryRegion, type RegionConfig } from './memory-region.js';
import { type MemoryWindow, WINDOW_STRIDE } from './memory-window.js';
import { copyFromRanges, copyToRanges } from './ranges.js';

export const MAX_REGIONS = 509;

/** A guest's physical memory, as mapped into this process. */
export class GuestMemory implements Disposable {
  /** @internal Set while the guest is being migrated. */
  dirtyLog: DirtyLog | undefined = undefined;
  private sorted: readonly MemoryRegion[] = [];
  private recent: MemoryWindow | undefined = undefined;

  constructor(regions: Iterable<RegionConfig> = []) {
    try {
      for (const region of regions) this.addRegion(region);
    } catch (error) {
      this[Symbol.dispose]();
      throw error;
    }
  }

  /** In order of address. */
  get regions(): readonly MemoryRegion[] {
    return this.sorted;
  }

  addRegion(config: RegionConfig): MemoryRegion {
    if (this.sorted.length >= MAX_REGIONS) {
      throw new MemoryError('BAD_REGION', `guest memory has at most ${MAX_REGIONS} regions`);
    }
    const { guestAddress: start, size } = config;
    const other = this.sorted.find(
      (region) => region.guestAddress < start + size && start < region.guestAddress + region.size,
    );
    if (other) {
      const message = `${describeRegion(config)} overlaps ${describeRegion(other)}`;
      throw new MemoryError('BAD_REGION', message);
    }
    const region = new MemoryRegion(config);
    this.sorted = [...this.sorted, region].sort((a, b) => a.guestAddress - b.guestAddress);
    return region;
  }

  /** Unmaps the region that starts at `guestAddress`. Every view of it becomes empty. */
  removeRegion(guestAddress: number): void {
    const region = this.sorted.find((each) => each.guestAddress === guestAddress);
    if (!region) throw new MemoryError('BAD_REGION', `no region starts at ${hex(guestAddress)}`);
    this.sorted = this.sorted.filter((each) => each !== region);
    this.recent = undefined;
    region.mapping[Symbol.dispose]();
  }

  /** The ranges that make up a guest range: one, unless it crosses regions or is very long. */
  translate(guestAddress: number, length: number): DeviceRange[] {
    const ranges: DeviceRange[] = [];
    const whole = Number.isInteger(guestAddress) && Number.isInteger(length) && length >= 0;
    if (whole && this.translateInto(ranges, guestAddress, length)) return ranges;
    const message = `${length} bytes at ${hex(guestAddress)} are not in guest memory`;
    throw new MemoryError('BAD_RANGE', message);
  }

  /** Like `translate`, for a range that must be in one piece, such as a ring. */
  translateContiguous(guestAddress: number, length: number): DeviceRange {
    const [range, more] = this.translate(guestAddress, length);
    if (range && !more) return range;
    const message = `${length} bytes at ${hex(guestAddress)} are not one piece of guest memory`;
    throw new MemoryError('BAD_RANGE', message);
  }

  /** @internal A range to read in one piece: in place, or a copy if it crosses regions. */
  readContiguous(guestAddress: number, length: number): DeviceRange {
    const ranges = this.translate(guestAddress, length);
    return ranges.length === 1 ? ranges[0]! : DeviceRange.wrap(this.read(guestAddress, length));
  }

  /** A copy of a guest range. */
  read(guestAddress: number, length: number): Buffer {
    return copyFromRanges(this.translate(guestAddress, length));
  }

  write(guestAddress: number, bytes: Uint8Array): void {
    copyToRanges(this.translate(guestAddress, bytes.length), bytes);
    this.dirtyLog?.mark(guestAddress, bytes.length);
  }

  /** @internal `translate` for the request path: appends to `ranges`, or says no and leaves it. */
  translateInto(ranges: DeviceRange[], address: number, length: number): boolean {
    const before = ranges.length;
    while (length > 0) {
      const window = this.windowAt(address);
      if (window === undefined) {
        ranges.length = before;
        return false;
      }
      const offset = (address - window.guestAddress) | 0;
      const taken = Math.min(length, window.length - offset) | 0;
      ranges.push(new DeviceRange(window, offset, taken));
      address += taken;
      length -= taken;
    }
    return true;
  }

  [Symbol.dispose](): void {
    for (const region of this.sorted) this.removeRegion(region.guestAddress);
  }

  private windowAt(address: number): MemoryWindow | undefined {
    const { recent, sorted } = this;
    if (recent !== undefined) {
      const offset = address - recent.guestAddress;
      if (offset >= 0 && offset < recent.length && offset < WINDOW_STRIDE) return recent;
    }
    for (let low = 0, high = sorted.length; low < high;) {
      const middle = (low + high) >>> 1;
      const region = sorted[middle]!;
      if (address < region.guestAddress) high = middle;
      else if (address >= region.guestAddress + region.size) low = middle + 1;
      else return (this.recent = region.windowAt(address));
    }
    return undefined;
  }
}
