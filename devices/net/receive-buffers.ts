import { type DescChain, type DescChainStream, type DeviceRange, WritableChain } from 'belltrap';
import type { Card } from './card.js';
import { MAX_FRAME } from './protocol.js';

interface Taken {
  readonly desc: DescChain;
  readonly ranges: readonly DeviceRange[];
  readonly length: number;
  readonly chain: WritableChain;
}

/** Receive buffers that have been taken from a queue, as one run of bytes for a header and a frame. */
export class ReceiveBuffers {
  /** All of them, in order. */
  ranges: DeviceRange[] = [];
  room = 0;
  private taken: Taken[] = [];

  constructor(
    private readonly stream: DescChainStream,
    private readonly card: Card,
  ) {}

  /** Whether no more can be added for one frame. */
  get exhausted(): boolean {
    return this.taken.length >= (this.card.merges ? this.stream.queueSize : 1);
  }

  /** Whether the queue has stopped, and taken them back. */
  get revoked(): boolean {
    return this.taken[0]?.desc.isOpen === false;
  }

  /** Takes buffers until there is `length` of room, and says whether there is. */
  extend(length: number): boolean {
    const { headerSize, counters } = this.card;
    while (this.room < length && !this.exhausted) {
      const desc = this.stream.tryNext();
      if (desc === undefined) break;
      if (desc.writableBytes < headerSize) {
        counters.rx_bad_buffers++;
        desc[Symbol.dispose]();
        continue;
      }
      const chain = WritableChain.fromIgnoringReadable(desc);
      const usable = Math.min(desc.writableBytes, headerSize + MAX_FRAME);
      const ranges = chain.take(usable);
      this.taken.push({ desc, ranges, length: usable, chain });
      for (const range of ranges) this.ranges.push(range);
      this.room += usable;
    }
    return this.room >= length;
  }

  /** Adds the ranges from `offset` on to a list. */
  listFrom(offset: number, list: DeviceRange[]): void {
    let skip = offset;
    for (const range of this.ranges) {
      if (skip < range.length) list.push(skip > 0 ? range.splitAt(skip)![1] : range);
      skip -= range.length;
    }
  }

  /** How many buffers hold the first `length` bytes. */
  count(length: number): number {
    let count = 0;
    for (let left = length; left > 0; count++) left -= this.taken[count]!.length;
    return count;
  }

  /** Returns the buffers that hold the first `length` bytes. They are published together. */
  complete(length: number): void {
    let [count, ranges] = [0, 0];
    for (let left = length; left > 0; count++) {
      const buffer = this.taken[count]!;
      buffer.chain.addWritten(Math.min(left, buffer.length));
      buffer.desc[Symbol.dispose]();
      left -= buffer.length;
      ranges += buffer.ranges.length;
      this.room -= buffer.length;
    }
    this.taken = this.taken.slice(count);
    this.ranges = this.ranges.slice(ranges);
  }

  /** Leaves them all in the queue, unused. */
  putBack(): void {
    while (this.taken.length > 0) this.taken.pop()!.desc.putBack();
    this.ranges = [];
    this.room = 0;
  }
}
