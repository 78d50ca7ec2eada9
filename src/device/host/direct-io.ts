// What O_DIRECT asks of offsets, lengths and buffers.
import { readSync } from 'node:fs';
import { codeOf } from '../../base/errors.js';
import { field } from '../../base/field.js';
import { SerialExecutor } from '../../base/serial-executor.js';
import { MiB } from '../../base/size.js';
import { struct } from '../../base/struct.js';
import { DeviceRange } from '../../memory/device-range.js';
import { PAGE_SIZE } from '../../memory/memory-region.js';
import { copyFromRanges, copyToRanges, sliceRanges, totalLength } from '../../memory/ranges.js';
import { addressOf, cString, rawSyscall } from '../../sys/syscall.js';

const BOUNCE_BYTES = MiB / 4;
/** Requests take turns at these, so that a guest cannot make the process grow. */
const lanes = Array.from({ length: 8 }, () => ({
  turns: new SerialExecutor(),
  buffer: undefined as Buffer | undefined,
}));
let bounced = 0;

const statx = rawSyscall('statx');
const [AT_EMPTY_PATH, STATX_DIOALIGN] = [0x1000, 0x2000];
const Statx = struct({
  mask: field.u32,
  before: field.pad(152),
  offsetAlignment: field.u32,
  after: field.pad(96),
});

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
  const answer = Statx.encode({});
  statx(fd, cString(''), AT_EMPTY_PATH, STATX_DIOALIGN, answer);
  const { mask, offsetAlignment } = Statx.read(answer);
  if ((mask & STATX_DIOALIGN) !== 0 && offsetAlignment > 0) return offsetAlignment;
  // Before Linux 6.1 one can only try, and a hole may accept more than the disk would.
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
export function bounce(
  transfer: Transfer,
  writing: boolean,
  ranges: readonly DeviceRange[],
  position: number,
): Promise<number> {
  const lane = lanes[bounced++ % lanes.length]!;
  return lane.turns.run(async () => {
    lane.buffer ??= alignedBuffer(BOUNCE_BYTES);
    const total = totalLength(ranges);
    for (let done = 0; done < total;) {
      const piece = lane.buffer.subarray(0, total - done);
      const part = sliceRanges(ranges, done, done + piece.length);
      if (writing) piece.set(copyFromRanges(part));
      const moved = await transfer([DeviceRange.wrap(piece)], position + done);
      if (!writing) copyToRanges(part, piece.subarray(0, moved));
      done += moved;
      if (moved < piece.length) return done;
    }
    return total;
  });
}
