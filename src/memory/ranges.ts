// A list of ranges as one run of bytes.
import { DeviceRange } from './device-range.js';

export function totalLength(ranges: readonly DeviceRange[]): number {
  let total = 0;
  for (const range of ranges) total += range.length;
  return total;
}

/** The ranges that hold the bytes from `start` up to `end`. Nothing is copied. */
export function sliceRanges(
  ranges: readonly DeviceRange[],
  start: number,
  end = Infinity,
): DeviceRange[] {
  const slice: DeviceRange[] = [];
  let position = 0;
  for (const { window, offset, length } of ranges) {
    const from = Math.max(start - position, 0);
    const to = Math.min(end - position, length);
    if (from < to) slice.push(new DeviceRange(window, offset + from, to - from));
    if ((position += length) >= end) break;
  }
  return slice;
}

/** A copy of the ranges' bytes. */
export function copyFromRanges(ranges: readonly DeviceRange[]): Buffer {
  return Buffer.concat(ranges.map((range) => range.bytes()));
}

/** Copies as much of `bytes` as fits into the ranges, and gives the count. */
export function copyToRanges(ranges: readonly DeviceRange[], bytes: Uint8Array): number {
  const first = ranges[0];
  if (first !== undefined && bytes.length <= first.length) {
    first.window.bytes.set(bytes, first.offset);
    return bytes.length;
  }
  let done = 0;
  for (const range of ranges) {
    if (done === bytes.length) break;
    const part = bytes.subarray(done, done + range.length);
    range.window.bytes.set(part, range.offset);
    done += part.length;
  }
  return done;
}
