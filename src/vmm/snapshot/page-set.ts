import { alignUp, MiB } from '../../base/size.js';
import { PAGE_SIZE } from '../../memory/memory-region.js';
import type { MemoryArea } from '../memory/memory-area.js';

/** Memory is saved and moved in blocks of this size. Every area starts on one. */
export const BLOCK_SIZE = 2 * MiB;
/** The size of a block's map: a bit for each page. */
export const MAP_BYTES = BLOCK_SIZE / PAGE_SIZE / 8;

/** Some of the pages of one block. */
export interface PageChoice {
  readonly area: MemoryArea;
  readonly address: number;
  readonly map: Uint8Array;
}

export function setPage(map: Uint8Array, page: number): void {
  map[Math.floor(page / 8)]! |= 1 << (page % 8);
}

/** The bytes in the pages of a map. */
export function bytesIn(map: Uint8Array): number {
  let pages = 0;
  for (let byte of map) for (; byte !== 0; byte &= byte - 1) pages++;
  return pages * PAGE_SIZE;
}

/** The stretches of a block's map, in bytes from the block's start. */
export function* runsIn(map: Uint8Array): Generator<{ offset: number; size: number }> {
  const has = (page: number): boolean => ((map[page >> 3] ?? 0) & (1 << (page & 7))) !== 0;
  for (let page = 0; page < 8 * map.length; page++) {
    const first = page;
    while (has(page)) page++;
    if (page > first) yield { offset: first * PAGE_SIZE, size: (page - first) * PAGE_SIZE };
  }
}

/** A choice of a guest's pages. */
export class PageSet {
  private readonly maps = new Map<MemoryArea, Buffer>();

  constructor(areas: readonly MemoryArea[]) {
    for (const area of areas) {
      this.maps.set(area, Buffer.alloc(alignUp(area.size, BLOCK_SIZE) / PAGE_SIZE / 8));
    }
  }

  /** The pages that may differ from how the areas start. */
  static used(areas: readonly MemoryArea[]): PageSet {
    const set = new PageSet(areas);
    for (const [area, map] of set.maps) {
      for (const { base, size } of area.used()) {
        const first = (base - area.base) / PAGE_SIZE;
        for (let page = first; page < first + size / PAGE_SIZE; page++) setPage(map, page);
      }
    }
    return set;
  }

  get bytes(): number {
    let sum = 0;
    for (const { map } of this.blocks()) sum += bytesIn(map);
    return sum;
  }

  /** Adds a map that starts on a block. What is in none of the areas is left out. */
  add(base: number, bits: Uint8Array): void {
    for (const [area, map] of this.maps) {
      const shift = (base - area.base) / PAGE_SIZE / 8;
      const pages = area.size / PAGE_SIZE;
      const end = Math.min(shift + bits.length, Math.ceil(pages / 8));
      for (let at = Math.max(shift, 0); at < end; at++) map[at]! |= bits[at - shift]!;
      if (pages % 8 !== 0) map[Math.floor(pages / 8)]! &= (1 << (pages % 8)) - 1;
    }
  }

  /** The blocks that have any of the pages. */
  *blocks(): Generator<PageChoice> {
    const empty = Buffer.alloc(MAP_BYTES);
    for (const [area, all] of this.maps) {
      for (let at = 0; at < all.length; at += MAP_BYTES) {
        if (empty.compare(all, at, at + MAP_BYTES) === 0) continue;
        const address = area.base + (at / MAP_BYTES) * BLOCK_SIZE;
        yield { area, address, map: all.subarray(at, at + MAP_BYTES) };
      }
    }
  }
}
