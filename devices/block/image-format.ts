import { copyFromRanges, DeviceRange, type HostFile, sliceRanges } from 'belltrap';
import { SECTOR_SIZE } from './protocol.js';
import type { BlockStorage } from './storage.js';

export const IMAGE_TYPES = ['raw', 'qcow2', 'vhd', 'vhdx', 'vmdk'] as const;
export type ImageType = (typeof IMAGE_TYPES)[number];

const QCOW2_MAGIC = 'QFI\xfb';
const VHD_MAGIC = 'conectix';
const MAGICS: readonly (readonly [string, ImageType])[] = [
  [QCOW2_MAGIC, 'qcow2'],
  [VHD_MAGIC, 'vhd'],
  ['vhdxfile', 'vhdx'],
  ['KDMV', 'vmdk'],
  ['COWD', 'vmdk'],
  ['# Disk DescriptorFile', 'vmdk'],
];

async function sectorAt(file: HostFile, offset: number): Promise<string> {
  const block = Buffer.alloc(Math.max(file.alignment, SECTOR_SIZE));
  const within = offset % block.length;
  await file.read([DeviceRange.wrap(block)], offset - within);
  return block.toString('latin1', within);
}

/** The type that an image's first bytes claim, or its last: a fixed VHD is raw but for a footer. */
export async function probeImage(file: HostFile): Promise<ImageType> {
  const start = await sectorAt(file, 0);
  const claimed = MAGICS.find(([magic]) => start.startsWith(magic))?.[1];
  if (claimed) return claimed;
  const end = await sectorAt(file, Math.max(file.size() - SECTOR_SIZE, 0));
  return end.startsWith(VHD_MAGIC) ? 'vhd' : 'raw';
}

/**
 * For an image that was only guessed to be raw. A guest that gave it qcow2's magic could have the
 * next start read it as qcow2, and so choose host files to be its backing files.
 */
export function refuseQcow2Magic(storage: BlockStorage): BlockStorage {
  const write = storage.write?.bind(storage);
  if (!write) return storage;
  storage.write = (ranges, offset) => {
    if (offset !== 0) return write(ranges, offset);
    // What is written is the copy that was checked: the guest can still change its own.
    const first = copyFromRanges(sliceRanges(ranges, 0, SECTOR_SIZE));
    if (first.toString('latin1').startsWith(QCOW2_MAGIC)) {
      throw new Error('refusing to make the image look like qcow2: give its image type as raw');
    }
    return write([DeviceRange.wrap(first), ...sliceRanges(ranges, SECTOR_SIZE)], 0);
  };
  return storage;
}
