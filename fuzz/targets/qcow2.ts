// Images with spoilt headers and tables are refused untouched, or fail only with their own errors.
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { deflateRawSync } from 'node:zlib';
import { ImageError } from '../../devices/block/image-error.js';
import * as format from '../../devices/block/qcow2/format.js';
import { ImageFile, qcow2Storage } from '../../devices/block/qcow2/index.js';
import type { BlockStorage } from '../../devices/block/storage.js';
import { MiB } from '../../src/base/size.js';
import { HostFile } from '../../src/device/host/host-file.js';
import { DeviceRange } from '../../src/memory/device-range.js';
import type { Random } from '../random.js';
import { check, type OpenTarget } from '../target.js';

const { COMPRESSED, Entry, entryFor, Extension, ExtensionType, Header, OWNED, ZERO } = format;
const CLUSTER = 512;
const SIZE = 128 * CLUSTER;
const NAME_AT = 136;
/** Where each of the sample's clusters is. The header is at 0. */
const At = { refcounts: 512, block: 1024, l1: 1536, l2: 2048, data: 2560, packed: 4096 } as const;
/** The parts of the sample that are parsed. */
const PARSED = [
  [0, NAME_AT + 4],
  [At.refcounts, At.refcounts + 16],
  [At.block, At.block + 20],
  [At.l1, At.l1 + 16],
  [At.l2, At.l2 + 40],
  [At.packed, At.packed + 12],
] as const;

const backing: BlockStorage = { size: SIZE / 2, read: (ranges) => ranges[0]?.bytes().fill(1) };

/** An image with a backing file, and a cluster of each kind. */
function sampleImage(): Buffer {
  const image = Buffer.alloc(At.packed + CLUSTER);
  Header.write(image, 0, {
    ...{ magic: format.MAGIC, version: 3, clusterBits: 9, size: SIZE, headerLength: Header.size },
    ...{ backingOffset: NAME_AT, backingLength: 4, l1Entries: 2, l1Offset: At.l1 },
    ...{ refcountTableOffset: At.refcounts, refcountTableClusters: 1, refcountOrder: 4 },
  });
  Extension.write(image, Header.size, { type: ExtensionType.BackingFormat, length: 3 });
  image.write('raw', Header.size + Extension.size);
  image.write('base', NAME_AT);
  Entry.write(image, At.refcounts, entryFor(At.block));
  for (let i = 0; i < image.length / CLUSTER; i++) image.writeUInt16BE(1, At.block + 2 * i);
  Entry.write(image, At.l1, entryFor(At.l2, OWNED));
  [
    entryFor(At.data, OWNED),
    entryFor(At.data + CLUSTER),
    entryFor(At.data + 2 * CLUSTER + ZERO, OWNED),
    entryFor(At.packed, COMPRESSED),
  ].forEach((entry, i) => Entry.write(image, At.l2 + i * Entry.size, entry));
  image.fill(2, At.data, At.packed).set(deflateRawSync(Buffer.alloc(CLUSTER, 3)), At.packed);
  return image;
}

/** Random bytes seldom make a pointer that passes, so this aims one at a cluster of the file. */
function misdirect(valid: Buffer, random: Random): Buffer {
  const image = Buffer.from(valid);
  const at = random.pick([At.refcounts, At.l1, At.l2]) + random.below(3) * Entry.size;
  const flags = at < At.l1 ? 0 : random.pick([0, OWNED, OWNED, COMPRESSED]);
  Entry.write(image, at, entryFor(random.below(10) * CLUSTER, flags));
  return image;
}

async function request(storage: BlockStorage, random: Random): Promise<void> {
  const sectors = Math.floor(Math.min(storage.size, SIZE) / CLUSTER);
  if (sectors === 0) return;
  const offset = random.below(random.oneIn(3) ? sectors : Math.min(sectors, 6)) * CLUSTER;
  const length = Math.min((1 + random.below(4)) * CLUSTER, sectors * CLUSTER - offset);
  const seen = Buffer.alloc(length);
  const kind = random.below(4);
  if (kind === 0) await storage.discard?.(offset, length);
  if (kind === 1) await storage.flush?.();
  const data = kind === 2 ? random.bytes(CLUSTER) : undefined;
  if (data) await storage.write?.([DeviceRange.wrap(data)], offset);
  await storage.read([DeviceRange.wrap(seen)], offset);
  check(!data || data.equals(seen.subarray(0, CLUSTER)), 'a write did not read back');
}

function expected(error: unknown): undefined {
  if (!(error instanceof ImageError)) throw error;
}

export const open: OpenTarget = (folder) => {
  const [path, valid] = [join(folder, 'image'), sampleImage()];
  return {
    async run(random) {
      const [start, end] = random.pick(PARSED);
      const image = random.oneIn(4) ? misdirect(valid, random) : random.mutate(valid, start, end);
      writeFileSync(path, image);
      await using host = HostFile.open(path);
      const file = new ImageFile(host, 'image', { durable: false });
      const storage = await qcow2Storage(file, () => Promise.resolve(backing)).catch(expected);
      if (!storage) {
        check(readFileSync(path).equals(image), 'an image that was refused has changed');
        return 'refused';
      }
      let served = 0;
      for (let i = 0; i < 8; i++) await request(storage, random).then(() => served++, expected);
      await storage.close?.();
      check(statSync(path).size < 64 * MiB, 'a few small writes made the file huge');
      const fixed = Header.offsets.refcountTableOffset;
      check(image.compare(readFileSync(path), 0, fixed, 0, fixed) === 0, 'the header has changed');
      return served === 8 ? 'served' : 'failed in part';
    },
  };
};
