import { constants, inflateRawSync } from 'node:zlib';
import { copyToRanges, type DeviceRange, SerialExecutor, sliceRanges, totalLength } from 'belltrap';
import type { BlockStorage } from '../storage.js';
import { BoundedCache } from './bounded-cache.js';
import { ClusterMap, type Extent, Kind } from './cluster-map.js';
import { type ImageHeader, readHeader } from './header.js';
import { fillWithZeros, type ImageFile } from './image-file.js';

const INFLATED_CACHE_BYTES = 2 ** 24;
/** A read gives the event loop a turn after this much. */
const TURN_BYTES = 2 ** 22;

/** What shows through where an image has no clusters of its own. */
export type Backing = Pick<BlockStorage, 'size' | 'read'>;

type Pending = Promise<void> | undefined;

/** Reads the disk that an image holds. */
export class ImageReader {
  private readonly inflated: BoundedCache<Buffer>;
  /** One cluster at a time, so that requests cannot pile up buffers. */
  private readonly inflating = new SerialExecutor();

  private constructor(
    readonly file: ImageFile,
    readonly header: ImageHeader,
    readonly map: ClusterMap,
    readonly backing: Backing | undefined,
  ) {
    this.inflated = new BoundedCache(INFLATED_CACHE_BYTES / header.clusterSize);
  }

  static async load(file: ImageFile, backing: Backing | undefined): Promise<ImageReader> {
    const header = await readHeader(file);
    const map = new ClusterMap(file, header, await file.read(header.l1));
    return new ImageReader(file, header, map, backing);
  }

  /** Gives no promise if the tables and the data were cached. */
  read(ranges: readonly DeviceRange[], offset: number): Pending {
    const total = totalLength(ranges);
    for (let done = 0; done < total;) {
      const at = offset + done;
      const extent = this.map.find(at, Math.min(total - done, TURN_BYTES));
      if (extent?.length === total) return this.readExtent(extent, ranges, at);
      const end = done + (extent?.length ?? 0);
      const pending = extent
        ? this.readExtent(extent, sliceRanges(ranges, done, end), at)
        : this.map.load(at);
      if (pending || end >= TURN_BYTES) {
        const turn = pending ?? new Promise(setImmediate);
        return turn.then(() => this.read(sliceRanges(ranges, end), offset + end));
      }
      done = end;
    }
    return undefined;
  }

  /** Whether an extent at `offset` is known to hold only zeros, without reading it. */
  isBlank({ kind }: Extent, offset: number): boolean {
    return kind === Kind.Zero || (kind === Kind.Unallocated && offset >= (this.backing?.size ?? 0));
  }

  private readExtent(extent: Extent, ranges: readonly DeviceRange[], offset: number): Pending {
    const within = offset & (this.header.clusterSize - 1);
    if (extent.kind >= Kind.Shared) return this.file.readInto(ranges, extent.host + within);
    if (extent.kind === Kind.Compressed) return this.readCompressed(extent, ranges, within);
    if (!this.isBlank(extent, offset)) return this.readBacking(ranges, offset, extent.length);
    fillWithZeros(ranges);
    return undefined;
  }

  private readBacking(ranges: readonly DeviceRange[], offset: number, length: number): Pending {
    const backing = this.backing!;
    const present = backing.size - offset;
    if (present < length) fillWithZeros(sliceRanges(ranges, present));
    const part = present < length ? sliceRanges(ranges, 0, present) : ranges;
    const result = backing.read(part, offset);
    return result instanceof Promise ? (result as Promise<void>) : undefined;
  }

  private readCompressed(extent: Extent, ranges: readonly DeviceRange[], within: number): Pending {
    const copy = (cluster: Buffer): void => void copyToRanges(ranges, cluster.subarray(within));
    const cached = this.inflated.get(extent.host);
    if (!cached) return this.inflating.run(async () => copy(await this.inflate(extent)));
    copy(cached);
    return undefined;
  }

  private async inflate({ host, stored }: Extent): Promise<Buffer> {
    const { clusterSize } = this.header;
    let cluster = this.inflated.get(host);
    if (cluster) return cluster;
    const packed = await this.file.read({ offset: host, length: stored });
    const limits = { maxOutputLength: clusterSize, chunkSize: clusterSize + 1 };
    try {
      cluster = inflateRawSync(packed, { ...limits, finishFlush: constants.Z_SYNC_FLUSH });
    } catch {
      // Reported below, as a cluster of the wrong length is.
    }
    if (cluster?.length !== clusterSize) throw this.file.damaged('a cluster does not decompress');
    this.inflated.set(host, cluster);
    return cluster;
  }
}
