// What O_DIRECT asks of offsets, lengths and buffers.
import { readSync } from 'node:fs';
import { codeOf } from '../../base/errors.js';
import { MiB } from '../../base/size.js';
import { DeviceRange } from '../../memory/device-range.js';
import { PAGE_SIZE } from '../../memory/memory-region.js';
import { copyFromRanges, copyToRanges, sliceRanges, totalLength } from '../../memory/ranges.js';
import { addressOf } from '../../sys/syscall.js';

const BOUNCE_BYTES = MiB;

/** Moves bytes at a position, and gives how many. */
export type Transfer = (
  ranges: readonly DeviceRange[],
  position: number,
) => number | Promise<number>;

function alignedBuffer(size: number): Buffer {
  const buffer = Buffer.alloc(size + PAGE_SIZE);
  const start = PAGE_SIZE - (addressOf(buffer) % PAGE_SIZE);
  return buffer.subarray(start, start + size);
}

/** The smallest block that the file takes. */
export function probeAlignment(fd: number): number {
  const buffer = alignedBuffer(PAGE_SIZE);
  for (let size = 512; size < PAGE_SIZE; size *= 2) {
    try {
      readSync(fd, buffer, 0, size, 0);
      return size;
    } catch (error) {
      if (codeOf(error) !== 'EINVAL') throw error;
    }
  }
  return PAGE_SIZE;
}

export function isAligned(ranges: readonly DeviceRange[], alignment: number): boolean {
  for (const { window, offset, length } of ranges) {
    if ((((window.hostAddress + offset) | length) & (alignment - 1)) !== 0) return false;
  }
  return true;
}

/** Transfers ranges that are cut or placed oddly, a piece at a time through an aligned buffer. */
export async function bounce(
  transfer: Transfer,
  writing: boolean,
  ranges: readonly DeviceRange[],
  position: number,
): Promise<number> {
  const total = totalLength(ranges);
  const buffer = alignedBuffer(Math.min(total, BOUNCE_BYTES));
  for (let done = 0; done < total;) {
    const piece = buffer.subarray(0, total - done);
    const part = sliceRanges(ranges, done, done + piece.length);
    if (writing) piece.set(copyFromRanges(part));
    const moved = await transfer([DeviceRange.wrap(piece)], position + done);
    if (!writing) copyToRanges(part, piece.subarray(0, moved));
    done += moved;
    if (moved < piece.length) return done;
  }
  return total;
}
