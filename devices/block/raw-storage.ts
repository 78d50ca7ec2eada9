import { DeviceRange, type HostFile, totalLength } from 'belltrap';
import { SECTOR_SIZE } from './protocol.js';
import type { BlockStorage } from './storage.js';

const ZEROS_BYTES = 2 ** 20;

function checkFull(count: number, ranges: readonly DeviceRange[]): void {
  if (count < totalLength(ranges)) throw new Error('the image has become shorter');
}

/** Makes part of a file read as zeros, by the quickest way it has. With `unmap`, frees it too. */
export async function zeroFile(
  file: HostFile,
  offset: number,
  length: number,
  unmap: boolean,
): Promise<void> {
  if (unmap && (await file.punchHole(offset, length))) return;
  if (await file.zeroRange(offset, length)) return;
  const zeros = Buffer.alloc(Math.min(length, ZEROS_BYTES));
  for (let done = 0; done < length; done += zeros.length) {
    await file.write([DeviceRange.wrap(zeros.subarray(0, length - done))], offset + done);
  }
}

/** A file or a block device that holds the disk byte for byte. With `sparse`, it frees space. */
export function rawStorage(file: HostFile, { sparse = true } = {}): BlockStorage {
  const reading = {
    size: file.size(),
    stateless: true,
    blockSize: Math.max(file.alignment, SECTOR_SIZE),
    read(ranges: readonly DeviceRange[], offset: number): void | Promise<void> {
      const count = file.read(ranges, offset);
      if (typeof count !== 'number') return count.then((late) => checkFull(late, ranges));
      checkFull(count, ranges);
    },
    prefetch: (offset: number) => file.prefetch(offset),
    close: () => file.close(),
  };
  if (file.readOnly) return reading;
  const storage: BlockStorage & { size: number } = {
    ...reading,
    write: (ranges, offset) => file.write(ranges, offset),
    flush: () => file.sync(),
    discard: sparse ? (offset, length) => file.punchHole(offset, length) : undefined,
    writeZeroes: (offset, length, unmap) => zeroFile(file, offset, length, unmap && sparse),
    async resize(size) {
      // A block device is resized from outside, and only needs looking at again.
      if (file.size() !== size) await file.truncate(size);
      storage.size = size;
    },
  };
  return storage;
}
