import { truncateSync, writeFileSync } from 'node:fs';
import { chain } from 'belltrap/testing';
import { scratch } from './scratch.js';

export const Blk = { In: 0, Out: 1, Flush: 4, GetId: 8, Discard: 11, WriteZeroes: 13 };

// Written out by hand from the specification, so that the device's own layouts are checked.
export function header(type, sector = 0) {
  const bytes = Buffer.alloc(16);
  bytes.writeUInt32LE(type, 0);
  bytes.writeBigUInt64LE(BigInt(sector), 8);
  return bytes;
}

export function extent(sector, sectors, flags = 0) {
  const bytes = Buffer.alloc(16);
  bytes.writeBigUInt64LE(BigInt(sector), 0);
  bytes.writeUInt32LE(sectors, 8);
  bytes.writeUInt32LE(flags, 12);
  return bytes;
}

export const readRequest = (sector, length) =>
  chain().readable(header(Blk.In, sector)).writable(length, 1);
export const writeRequest = (sector, data) =>
  chain().readable(header(Blk.Out, sector), data).writable(1);
export const flushRequest = () => chain().readable(header(Blk.Flush)).writable(1);
export const statusOf = (used) => used.writable.at(-1);
export const dataOf = (used) => used.writable.subarray(0, -1);

/** A sparse raw image in a scratch folder. */
export function makeImage(size = 1 << 20, start = '') {
  const path = `${scratch()}/disk.img`;
  writeFileSync(path, start, 'latin1');
  truncateSync(path, size);
  return path;
}
