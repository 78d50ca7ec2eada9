// Between a guest's memory and blocks of packed pages.
import { crc32 } from 'node:zlib';
import { settleAll } from '../../base/settle-all.js';
import { hex } from '../../base/size.js';
import type { Block } from '../../generated/snapshot.js';
import { PAGE_SIZE } from '../../memory/memory-region.js';
import { checkSaved } from '../errors.js';
import type { MemoryArea } from '../memory/memory-area.js';
import { BLOCK_SIZE, bytesIn, MAP_BYTES, type PageChoice, runsIn, setPage } from './page-set.js';

const ZERO_PAGE = Buffer.alloc(PAGE_SIZE);
/** Enough to overlap reading, summing and writing. */
const WORKERS = 3;

/** A block, and the contents of its pages. */
export interface FullBlock {
  readonly block: Block;
  readonly data: Buffer;
}

/**
 * Copies pages into `buffer`, leaving out those that are zeros. With `fresh`, they are for an area
 * as it starts, which need not be told of zeros that it has anyway.
 */
export async function packBlock(
  choice: PageChoice,
  buffer: Buffer,
  fresh: boolean,
): Promise<FullBlock> {
  const { area, address, map } = choice;
  const [pages, zeros] = [Buffer.alloc(MAP_BYTES), Buffer.alloc(MAP_BYTES)];
  let length = 0;
  for (const { offset, size } of runsIn(map)) {
    const start = length;
    await area.read(address + offset, buffer.subarray(start, start + size));
    for (let at = start; at < start + size; at += PAGE_SIZE) {
      const isZero = ZERO_PAGE.compare(buffer, at, at + PAGE_SIZE) === 0;
      setPage(isZero ? zeros : pages, (offset + at - start) / PAGE_SIZE);
      if (isZero) continue;
      if (length < at) buffer.copyWithin(length, at, at + PAGE_SIZE);
      length += PAGE_SIZE;
    }
  }
  const data = buffer.subarray(0, length);
  const told = fresh && area.blank ? Buffer.alloc(0) : zeros;
  return { block: { address: BigInt(address), pages, zeros: told, checksum: crc32(data) }, data };
}

/** The bytes of a block's contents. Its maps are checked first. */
export function sizeOfBlock({ pages, zeros }: Block): number {
  checkSaved(pages.length === MAP_BYTES && zeros.length <= MAP_BYTES, 'a map of pages');
  return bytesIn(pages);
}

/** Checks a block, and only then writes it. */
export async function unpackBlock(
  areas: readonly MemoryArea[],
  { block, data }: FullBlock,
): Promise<void> {
  const address = Number(block.address);
  const where = `the memory at ${hex(block.address)}`;
  checkSaved(data.length === sizeOfBlock(block), `the size of ${where}`);
  checkSaved(crc32(data) === block.checksum, `${where} has been altered`);
  const [given, cleared] = [[...runsIn(block.pages)], [...runsIn(block.zeros)]];
  const area = areas.find(({ base, size }) => address >= base && address < base + size);
  checkSaved(area && address % BLOCK_SIZE === 0, `${where} is not the guest's`);
  const room = area.base + area.size - address;
  checkSaved(
    [...given, ...cleared].every(({ offset, size }) => offset + size <= room),
    `${where} reaches too far`,
  );
  for (const { offset, size } of cleared) area.clear({ base: address + offset, size });
  let at = 0;
  for (const { offset, size } of given)
    await area.write(address + offset, data.subarray(at, (at += size)));
}

/** Works on a few items at once, each with a buffer for one block. It stops at the first failure. */
export async function inParallel<Item>(
  items: Generator<Item>,
  work: (item: Item, buffer: Buffer) => Promise<void>,
): Promise<void> {
  const worker = async (): Promise<void> => {
    const buffer = Buffer.allocUnsafeSlow(BLOCK_SIZE);
    // Leaving this loop by an error ends the generator, for the other workers too.
    for (const item of items) await work(item, buffer);
  };
  await settleAll(Array.from({ length: WORKERS }, worker));
}
