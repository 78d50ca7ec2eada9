import { DeviceRange, sliceRanges, totalLength } from 'belltrap';
import { Allocator } from './allocator.js';
import { type Extent, Kind } from './cluster-map.js';
import { entryFor, OWNED, type Span, widen, ZERO } from './format.js';
import type { ImageReader } from './image-reader.js';
import { MapWriter } from './map-writer.js';
import { RangeLock } from './range-lock.js';
import { Refcounts } from './refcounts.js';
import { TableGuard } from './table-guard.js';

/** The most that is copied at once, unless one cluster is more. */
const COPY_BYTES = 2 ** 20;

/** Changes the start of `extent`, which is at `offset`. Gives how many bytes it dealt with. */
type Step = (extent: Extent, offset: number) => Promise<number>;

function isAllZero(bytes: Buffer): boolean {
  return bytes[0] === 0 && bytes.subarray(1).equals(bytes.subarray(0, -1));
}

/** Changes the disk that an image holds: first the count, then the data, and last the entry. */
export class ImageWriter {
  private readonly clusterSize: number;
  private readonly tables: MapWriter;
  private readonly lock = new RangeLock();
  /** Work that may have looked up a cluster, which must not be used again until it is over. */
  private readonly inFlight = new Set<Promise<unknown>>();

  private constructor(
    private readonly reader: ImageReader,
    private readonly allocator: Allocator,
    private readonly guard: TableGuard,
  ) {
    const { file, header, map } = reader;
    this.clusterSize = header.clusterSize;
    this.tables = new MapWriter(file, header, map, allocator, guard);
  }

  /** Checks what only writing needs. It changes nothing. */
  static async load(reader: ImageReader): Promise<ImageWriter> {
    const { file, header } = reader;
    const guard = new TableGuard(header.clusterSize);
    guard.add({ offset: 0, length: header.clusterSize });
    guard.add(header.l1);
    const refcounts = await Refcounts.load(file, header, guard);
    return new ImageWriter(reader, new Allocator(file, refcounts, header.clusterSize), guard);
  }

  /** Keeps the clusters that `work` uses from being given to anything else. */
  track<T>(work: Promise<T>): Promise<T> {
    const forget = (): boolean => this.inFlight.delete(work);
    this.inFlight.add(work);
    work.then(forget, forget);
    return work;
  }

  write(ranges: readonly DeviceRange[], offset: number): Promise<unknown> {
    const length = totalLength(ranges);
    if (length === 0) return Promise.resolve();
    const whole = this.reader.map.find(offset, length);
    if (whole?.kind === Kind.Owned && whole.length === length) {
      return this.track(this.writeInPlace(whole, offset, ranges));
    }
    return this.change({ offset, length }, (extent, at) => {
      const part = sliceRanges(ranges, at - offset, at - offset + extent.length);
      if (extent.kind === Kind.Owned) return this.writeInPlace(extent, at, part);
      return this.writeElsewhere(extent, at, part);
    });
  }

  /** With `unmap`, whole clusters are freed. Without it, those that can be written stay. */
  writeZeroes(offset: number, length: number, unmap: boolean): Promise<void> {
    const { clusterSize, reader } = this;
    return this.change({ offset, length }, async (extent, at) => {
      if (reader.isBlank(extent, at) && (extent.host === 0 || !unmap)) return extent.length;
      const within = at % clusterSize;
      const whole = within === 0 ? extent.length - (extent.length % clusterSize) : 0;
      if (whole > 0 && (unmap || extent.kind !== Kind.Owned)) {
        return this.drop({ ...extent, length: whole }, at);
      }
      const part = { ...extent, length: whole || Math.min(extent.length, clusterSize - within) };
      if (reader.isBlank(part, at)) return part.length;
      if (part.kind !== Kind.Owned) {
        return this.writeElsewhere(part, at, [DeviceRange.wrap(Buffer.alloc(part.length))]);
      }
      await reader.file.zero({ offset: this.placeOf(part, at), length: part.length }, unmap);
      return part.length;
    });
  }

  flush(): Promise<void> {
    return this.allocator.reclaim(this.inFlight);
  }

  /** What is added reads as zeros, even where the backing file is longer than the disk was. */
  async resize(from: number, size: number): Promise<void> {
    const { file, header, backing } = this.reader;
    if (header.version === 2 && header.snapshots > 0) {
      throw file.refuse('is of version 2 and has snapshots, so it cannot be resized');
    }
    await this.tables.cover(size);
    const tail = widen(
      { offset: from, length: Math.max((backing?.size ?? 0) - from, 0) },
      this.clusterSize,
    );
    await this.writeZeroes(from, Math.min(tail.offset + tail.length, size) - from, true);
    await file.sync();
    await file.updateHeader({ size });
    await file.sync();
  }

  /** Leaves the file with nothing leaked. */
  async settle(): Promise<void> {
    await Promise.allSettled(this.inFlight);
    await this.allocator.settle();
  }

  /** Applies `step` to each extent of a span, while nothing else is remapping its clusters. */
  private async change(span: Span, step: Step): Promise<void> {
    const end = span.offset + span.length;
    let at = span.offset;
    const steps = async (): Promise<void> => {
      do at += await step(await this.reader.map.extentAt(at, end - at), at);
      while (at < end && !this.allocator.isBehind);
    };
    while (at < end) {
      await this.lock.run(widen(span, this.clusterSize), () => this.track(steps()));
      if (this.allocator.isBehind) await this.flush();
    }
  }

  private writeInPlace(extent: Extent, at: number, data: readonly DeviceRange[]): Promise<number> {
    return this.reader.file.host.write(data, this.placeOf(extent, at));
  }

  /** Moves clusters to new places, with `data` on top of what they held. */
  private async writeElsewhere(
    extent: Extent,
    at: number,
    data: readonly DeviceRange[],
  ): Promise<number> {
    const { allocator, clusterSize, reader } = this;
    const wanted = widen({ offset: at, length: extent.length }, clusterSize);
    const within = at - wanted.offset;
    this.checkIsData(this.storedBy(extent, wanted.length));
    const most = Math.min(wanted.length, Math.max(COPY_BYTES, clusterSize));
    const place = await allocator.allocate(most);
    const part = sliceRanges(data, 0, place.length - within);
    try {
      const old = reader.isBlank(extent, wanted.offset) ? undefined : Buffer.alloc(place.length);
      if (old) await reader.read([DeviceRange.wrap(old)], wanted.offset);
      if (!old || isAllZero(old)) {
        // The new clusters read as the old ones did, so it is no matter which write lands first.
        await reader.file.host.write(part, place.offset + within);
      } else {
        const kept = [DeviceRange.wrap(old)];
        const after = sliceRanges(kept, within + totalLength(part));
        const merged = [...sliceRanges(kept, 0, within), ...part, ...after];
        await reader.file.host.write(merged, place.offset);
        // Else a crash of the host could keep the entry and lose data that was flushed long ago.
        await reader.file.sync();
      }
    } catch (error) {
      allocator.retire(place);
      throw error;
    }
    await this.remap(extent, wanted.offset, place);
    return totalLength(part);
  }

  /** Makes whole clusters read as zeros, with no data written. */
  private async drop(extent: Extent, at: number): Promise<number> {
    const { backing, header } = this.reader;
    const old = this.storedBy(extent, extent.length);
    this.checkIsData(old);
    const hidesBacking = at < (backing?.size ?? 0);
    if (hidesBacking && header.version === 2) {
      // This version has no zero clusters, but new ones are zero.
      const place = await this.allocator.allocate(extent.length);
      await this.remap(extent, at, place);
      return place.length;
    }
    const entry = { high: 0, low: hidesBacking ? ZERO : 0 };
    await this.tables.set(at, extent.length / this.clusterSize, () => entry);
    if (old) this.allocator.retire(old);
    return extent.length;
  }

  private async remap(extent: Extent, start: number, place: Span): Promise<void> {
    const { clusterSize } = this;
    await this.tables.set(start, place.length / clusterSize, (index) =>
      entryFor(place.offset + index * clusterSize, OWNED),
    );
    const old = this.storedBy(extent, place.length);
    if (old) this.allocator.retire(old);
  }

  /** The bytes of the file that hold the first `length` bytes of an extent's clusters. */
  private storedBy({ host, stored }: Extent, length: number): Span | undefined {
    return host === 0 ? undefined : { offset: host, length: (length / this.clusterSize) * stored };
  }

  private placeOf({ host, length }: Extent, at: number): number {
    const offset = host + (at % this.clusterSize);
    this.checkIsData({ offset, length });
    return offset;
  }

  private checkIsData(span: Span | undefined): void {
    if (span && this.guard.claimsOn(span) > 0) {
      throw this.reader.file.damaged('an L2 entry points at a table');
    }
  }
}
