// The block device's layouts and numbers (virtio 1.2, section 5.2).
import { field, struct } from 'belltrap';

const { u8, u16, u32, u53, pad } = field;

export const SECTOR_SIZE = 512;
export const ID_BYTES = 20;

export const Feature = {
  SegMax: 1n << 2n,
  ReadOnly: 1n << 5n,
  BlockSize: 1n << 6n,
  Flush: 1n << 9n,
  MultiQueue: 1n << 12n,
  Discard: 1n << 13n,
  WriteZeroes: 1n << 14n,
} as const;

export const RequestType = {
  In: 0,
  Out: 1,
  Flush: 4,
  GetId: 8,
  Discard: 11,
  WriteZeroes: 13,
} as const;
export const Status = { Ok: 0, IoError: 1, Unsupported: 2 } as const;
export const FLAG_UNMAP = 1;

export const Config = struct({
  capacity: u53,
  sizeMax: u32,
  segMax: u32,
  geometry: pad(4),
  blockSize: u32,
  topology: pad(8),
  writeback: u8,
  unused0: pad(1),
  numQueues: u16,
  maxDiscardSectors: u32,
  maxDiscardSegments: u32,
  discardSectorAlignment: u32,
  maxWriteZeroesSectors: u32,
  maxWriteZeroesSegments: u32,
  writeZeroesMayUnmap: u8,
  unused1: pad(3),
  secureErase: pad(12),
});

/** Read in halves, so that a sector past 2^53 is out of range like any other, with no `bigint`. */
const Sector = struct({ low: u32, high: u32 });

export const RequestHeader = struct({ type: u32, reserved: pad(4), sector: Sector });
export const Extent = struct({ sector: Sector, sectors: u32, flags: u32 });

export function offsetOf({ low, high }: { low: number; high: number }): number {
  return (high * 2 ** 32 + low) * SECTOR_SIZE;
}

/** What one discard or write-zeroes request may ask for. */
export const MAX_EXTENTS = 32;
export const MAX_EXTENT_SECTORS = 2 ** 22;
