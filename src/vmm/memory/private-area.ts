import { closeSync, openSync, readSync } from 'node:fs';
import { GiB } from '../../base/size.js';
import { PAGE_SIZE } from '../../memory/memory-region.js';
import type { Mapping } from '../../sys/mapping.js';
import type { BusRange } from '../bus/bus.js';
import type { MemoryArea } from './memory-area.js';

/** The high word of a page's entry in /proc/self/pagemap (proc(5)). */
const Entry = { FilePage: 1 << 29, Swapped: 1 << 30, Present: 1 << 31 };
const ENTRY_BYTES = 8;
const BATCH = 8192;

/** A copy-on-write mapping of a file. No access to it crosses a multiple of 1 GiB. */
export class PrivateArea implements MemoryArea {
  readonly blank = false;
  readonly size: number;
  private readonly views: Uint8Array[] = [];

  constructor(
    readonly base: number,
    private readonly mapping: Mapping,
  ) {
    this.size = mapping.size;
  }

  /** The pages that are no longer the file's. */
  *used(): Iterable<BusRange> {
    const fd = openSync('/proc/self/pagemap', 'r');
    const [words, pages] = [new Int32Array(2 * BATCH), this.size / PAGE_SIZE];
    try {
      for (let page = 0; page < pages; page++) {
        const position = (this.mapping.address / PAGE_SIZE + page) * ENTRY_BYTES;
        if (page % BATCH === 0) readSync(fd, words, 0, words.byteLength, position);
        const flags = words[2 * (page % BATCH) + 1]!;
        if (flags & (Entry.Present | Entry.Swapped) && !(flags & Entry.FilePage)) {
          yield { base: this.base + page * PAGE_SIZE, size: PAGE_SIZE };
        }
      }
    } finally {
      closeSync(fd);
    }
  }

  read(address: number, into: Uint8Array): void {
    into.set(this.view(address, into.length));
  }

  write(address: number, bytes: Uint8Array): void {
    this.view(address, bytes.length).set(bytes);
  }

  clear({ base, size }: BusRange): void {
    this.view(base, size).fill(0);
  }

  private view(address: number, length: number): Uint8Array {
    const [index, at] = [Math.floor((address - this.base) / GiB), (address - this.base) % GiB];
    const size = Math.min(GiB, this.size - index * GiB);
    this.views[index] ??= new Uint8Array(this.mapping.buffer(index * GiB, size));
    return this.views[index].subarray(at, at + length);
  }
}
