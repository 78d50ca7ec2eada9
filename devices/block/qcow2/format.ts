// The layouts and limits of qcow2 (QEMU's docs/interop/qcow2). Every number is big-endian.
import { field, struct } from 'belltrap';

const u32 = field.bigEndian(field.u32);
const u64 = field.bigEndian(field.u64);

export const MAGIC = 0x5146_49fb;
export const [MIN_CLUSTER_BITS, MAX_CLUSTER_BITS] = [9, 21];
export const MAX_BACKING_NAME = 1023;
/** QEMU's own limits, so no image that it opens is too large for us. */
export const MAX_L1_BYTES = 2 ** 25;
export const MAX_REFCOUNT_TABLE_BYTES = 2 ** 23;

export const Header = struct({
  magic: u32,
  version: u32,
  backingOffset: u64,
  backingLength: u32,
  clusterBits: u32,
  size: u64,
  encryption: u32,
  l1Entries: u32,
  l1Offset: u64,
  refcountTableOffset: u64,
  refcountTableClusters: u32,
  snapshots: u32,
  snapshotsOffset: u64,
  // Version 2 ends here.
  incompatible: u64,
  compatible: u64,
  autoclear: u64,
  refcountOrder: u32,
  headerLength: u32,
});

export const Extension = struct({ type: u32, length: u32 });
export const ExtensionType = { End: 0, BackingFormat: 0xe279_2aca, FeatureNames: 0x6803_f857 };
export const FeatureName = struct({ kind: field.u8, bit: field.u8, name: field.text(46) });
export const FeatureKind = { incompatible: 0, autoclear: 2 } as const;

/** An entry of any table, in halves, so that a request needs no `bigint`. */
export const Entry = struct({ high: u32, low: u32 });
export type Entry = ReturnType<typeof Entry.read>;

/** In an entry's high half: nothing else refers to the cluster, so it can be written in place. */
export const OWNED = 2 ** 31;
export const COMPRESSED = 2 ** 30;
/** In the low half of an L2 entry, from version 3. */
export const ZERO = 1;

export function entryFor(offset: number, flags = 0): Entry {
  return { high: flags + Math.floor(offset / 2 ** 32), low: offset % 2 ** 32 };
}

/** What an entry points at. Reserved bits stay in, and make it misaligned or past any file's end. */
export function offsetIn({ high, low }: Entry): number {
  return (high % OWNED) * 2 ** 32 + low;
}

/** Consecutive bytes of the image's file. */
export interface Span {
  readonly offset: number;
  readonly length: number;
}

/** Where a compressed cluster's bytes are. They end somewhere in the span's last sector. */
export function compressedSpan({ high, low }: Entry, clusterBits: number): Span {
  const countUnit = 2 ** (62 - (clusterBits - 8) - 32);
  const offset = (high % countUnit) * 2 ** 32 + low;
  const sectors = Math.floor((high % COMPRESSED) / countUnit) + 1;
  return { offset, length: sectors * 512 - (offset % 512) };
}

/** The whole units that hold a span. */
export function widen({ offset, length }: Span, unit: number): Span {
  const start = offset - (offset % unit);
  return { offset: start, length: Math.ceil((offset + length) / unit) * unit - start };
}
