// A disk for testing file systems. It is slow, has a bad sector, and keeps writes in a cache until
// the guest flushes. Ending the device is a power cut: what was not flushed is lost.
//
//   belltrap run … --component module=examples/faulty-disk.ts,path=disk.img,delay_ms=5,bad_sector=2048
import { setTimeout as sleep } from 'node:timers/promises';
import { copyFromRanges, copyToRanges, defineDevice, DeviceRange, option } from 'belltrap';
import { sliceRanges, totalLength } from 'belltrap';
import { blockDevice, type BlockStorage, openImage } from 'belltrap/devices/block';

const SECTOR = 512;
const CACHE_SECTORS = 65_536;

const options = {
  path: option.path({ description: 'the disk image' }),
  delayMs: option.integer({ description: 'added to each read and write', default: 0 }),
  badSector: option.integer({ description: 'a sector that always fails', optional: true }),
};

export default defineDevice({ options }, async ({ path, delayMs, badSector }, { log }) => {
  const image = await openImage(path, { imageType: 'raw' });
  const cache = new Map<number, Buffer>();

  /** Waits, perhaps fails, and gives each sector of a request. */
  async function* sectors(
    ranges: readonly DeviceRange[],
    offset: number,
  ): AsyncGenerator<[number, DeviceRange[]]> {
    if (delayMs > 0) await sleep(delayMs);
    for (let at = 0; at < totalLength(ranges); at += SECTOR) {
      if (offset + at === (badSector ?? -1) * SECTOR) throw new Error('an injected error');
      yield [offset + at, sliceRanges(ranges, at, at + SECTOR)];
    }
  }

  // One after another, so that an old copy of a sector cannot overtake a newer one.
  let flushed = Promise.resolve();
  const writeBack = async (): Promise<void> => {
    for (const [at, data] of [...cache]) {
      await image.write?.([DeviceRange.wrap(data)], at);
      if (cache.get(at) === data) cache.delete(at);
    }
    await image.flush?.();
  };
  const flush = (): Promise<void> => (flushed = flushed.then(writeBack, writeBack));

  const storage: BlockStorage = {
    size: image.size,
    async read(ranges, offset) {
      for await (const [at, sector] of sectors(ranges, offset)) {
        const cached = cache.get(at);
        if (cached) copyToRanges(sector, cached);
        else await image.read(sector, at);
      }
    },
    async write(ranges, offset) {
      for await (const [at, sector] of sectors(ranges, offset))
        cache.set(at, copyFromRanges(sector));
      if (cache.size > CACHE_SECTORS) await flush();
    },
    flush,
  };
  const close = async (): Promise<void> => {
    await image.close?.();
  };
  return { ...blockDevice(storage, { serial: 'faulty', log }), close };
});
