import {
  type DescChain,
  field,
  type GuestMemory,
  MemoryError,
  ReadableChain,
  releaseMemory,
  WritableChain,
} from 'belltrap';
import { PAGE_SIZE } from './protocol.js';

/** Page numbers are read this many at a time, however many the driver sent. */
const BATCH = 1024;

/** Sorts page numbers into runs. Drivers send neighbours in any order. */
function* runsOf(pages: Uint32Array): Generator<{ first: number; count: number }> {
  pages.sort();
  for (let i = 0; i < pages.length;) {
    const first = pages[i]!;
    let count = 1;
    while (++i < pages.length && pages[i]! <= first + count) count = pages[i]! - first + 1;
    yield { first, count };
  }
}

/** Gives the pages that the guest has no use for back to the host. */
export class PageReleaser {
  readonly counters = {
    inflated_bytes: 0,
    deflated_bytes: 0,
    reported_bytes: 0,
    invalid_pages: 0,
  };

  async inflate(desc: DescChain, memory: GuestMemory): Promise<void> {
    const request = ReadableChain.from(desc);
    while (request.remainingBytes >= field.u32.size) {
      const length = Math.min(Math.floor(request.remainingBytes / field.u32.size), BATCH);
      const pages = Uint32Array.from({ length }, () => request.readValue(field.u32));
      for (const { first, count } of runsOf(pages)) await this.release(memory, first, count);
      if (request.remainingBytes > 0) await new Promise(setImmediate);
    }
  }

  /** The pages come back by themselves, when the guest touches them. */
  deflate(desc: DescChain): void {
    this.counters.deflated_bytes += Math.floor(desc.readableBytes / field.u32.size) * PAGE_SIZE;
  }

  /** In a report, the buffers are the free pages themselves. */
  async report(desc: DescChain, memory: GuestMemory): Promise<void> {
    for (const { guestAddress, length } of WritableChain.fromIgnoringReadable(desc)) {
      await releaseMemory(memory, guestAddress, length);
      this.counters.reported_bytes += length;
    }
  }

  private async release(memory: GuestMemory, first: number, count: number): Promise<void> {
    try {
      await releaseMemory(memory, first * PAGE_SIZE, count * PAGE_SIZE);
      this.counters.inflated_bytes += count * PAGE_SIZE;
    } catch (error) {
      if (!(error instanceof MemoryError)) throw error;
      if (count === 1) this.counters.invalid_pages++;
      else for (let i = 0; i < count; i++) await this.release(memory, first + i, 1);
    }
  }
}
