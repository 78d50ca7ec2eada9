import { type DescChain, type DescChainStream, type DeviceRange, WritableChain } from 'belltrap';
import type { Card } from './card.js';
import { MAX_FRAME } from './protocol.js';

interface Taken {
  readonly desc: DescChain;
  /** How many of the ranges are its. */
  readonly pieces: number;
  readonly length: number;
  readonly chain: WritableChain;
}

/** Unlike `splice` and `slice`, this allocates nothing, and the list keeps its capacity. */
function dropFirst(list: unknown[], count: number): void {
  for (let i = count; i < list.length; i++) list[i - count] = list[i];
  for (let i = 0; i < count; i++) list.pop();
}

/** Receive buffers that have been taken from a queue, as one run of bytes for a header and a frame. */
export class ReceiveBuffers {
  /** All of them, in order. */
  readonly ranges: DeviceRange[] = [];
  room = 0;
  private readonly taken: Taken[] = [];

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
      let pieces = 0;
      for (let left = usable; left > 0; pieces++) {
        const range = chain.nextWithLimit(left)!;
        this.ranges.push(range);
        left -= range.length;
      }
      this.taken.push({ desc, pieces, length: usable, chain });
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
    let count = 0;
    let pieces = 0;
    for (let left = length; left > 0; count++) {
      const buffer = this.taken[count]!;
      buffer.chain.addWritten(Math.min(left, buffer.length));
      buffer.desc[Symbol.dispose]();
      left -= buffer.length;
      pieces += buffer.pieces;
      this.room -= buffer.length;
    }
    dropFirst(this.taken, count);
    dropFirst(this.ranges, pieces);
  }

  /** Leaves them all in the queue, unused. */
  putBack(): void {
    while (this.taken.length > 0) this.taken.pop()!.desc.putBack();
    dropFirst(this.ranges, this.ranges.length);
    this.room = 0;
  }
}
