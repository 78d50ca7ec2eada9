import type { DeviceRange, DeviceSpec } from 'belltrap';

/**
 * Where a disk's bytes are. Offsets and lengths are whole sectors within `size`, and many calls may
 * be in flight at once. A call finishes by returning, or by a promise if it must wait; its value is
 * ignored. Throwing or rejecting is an I/O error for that request alone.
 */
export interface BlockStorage {
  /** In bytes. */
  readonly size: number;
  /** It keeps nothing of the disk in memory, so several threads can each open it for themselves. */
  readonly stateless?: boolean;
  /** The smallest unit that can be transferred. The default is 512. */
  readonly blockSize?: number;
  /** Passes the storage between processes. See `DeviceSpec.handover`. */
  readonly handover?: DeviceSpec['handover'];
  /** Fills every range. */
  read(ranges: readonly DeviceRange[], offset: number): unknown;
  /** A hint that the read after next may be from here. It must not wait or throw. */
  prefetch?(offset: number): void;
  /** Without this, the disk is read-only. */
  write?(ranges: readonly DeviceRange[], offset: number): unknown;
  /** Makes every write that has finished durable. */
  flush?(): unknown;
  /** The guest no longer needs these bytes. */
  discard?(offset: number, length: number): unknown;
  /** Makes the bytes read as zeros. With `unmap`, their space may be freed. */
  writeZeroes?(offset: number, length: number, unmap: boolean): unknown;
  /** Changes `size`. */
  resize?(size: number): unknown;
  /** Called last, after `flush`. */
  close?(): unknown;
}
