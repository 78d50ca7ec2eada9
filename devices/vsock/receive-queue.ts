import { copyToRanges, type DescChain, type DescChainStream, type DeviceRange } from 'belltrap';
import { WritableChain } from 'belltrap';
import type { VsockCounters } from './counters.js';
import { Header, Op, type Packet } from './protocol.js';

/** Linux drops a packet with more. */
export const MAX_PAYLOAD = 2 ** 16;

interface Slot {
  readonly desc: DescChain;
  readonly chain: WritableChain;
  readonly header: readonly DeviceRange[];
  readonly room: number;
}

/** Puts packets in the guest's receive buffers, taking one only when there is something to say. */
export class ReceiveQueue {
  private readonly header = Buffer.alloc(Header.size);

  constructor(
    private readonly stream: DescChainStream,
    private readonly counters: VsockCounters,
  ) {}

  /** Sends a packet with no payload. `describe` is called only if there is a buffer for it. */
  sendControl(describe: () => Packet): boolean {
    const desc = this.take();
    if (!desc) return false;
    const chain = WritableChain.fromIgnoringReadable(desc);
    Header.write(this.header, 0, describe());
    this.finish({ desc, chain, header: chain.take(Header.size), room: 0 }, 0);
    return true;
  }

  /**
   * Offers `read` the room of several buffers at once, for at least `wanted` bytes if there are that
   * many and for at most `limit`, and sends what it gives as a packet in each buffer that it reached.
   * Gives the room that was offered, which is 0 if there was no buffer.
   */
  sendData(
    { wanted, limit }: { wanted: number; limit: number },
    read: (ranges: readonly DeviceRange[], room: number) => number,
    describe: (op: number) => Packet,
  ): number {
    const taken: Slot[] = [];
    const ranges: DeviceRange[] = [];
    let offered = 0;
    let used = 0;
    try {
      while (offered < Math.min(wanted, limit)) {
        const desc = this.take();
        if (!desc) break;
        const chain = WritableChain.fromIgnoringReadable(desc);
        const header = chain.take(Header.size);
        const room = Math.min(chain.remainingBytes, MAX_PAYLOAD, limit - offered);
        for (let left = room; left > 0; left -= ranges[ranges.length - 1]!.length) {
          ranges.push(chain.nextWithLimit(left)!);
        }
        taken.push({ desc, chain, header, room });
        offered += room;
      }
      let left = offered > 0 ? read(ranges, offered) : 0;
      if (left === 0) return offered;
      Header.write(this.header, 0, describe(Op.Data));
      while (left > 0) {
        const slot = taken[used++]!;
        const length = Math.min(left, slot.room);
        this.finish(slot, length);
        left -= length;
      }
      return offered;
    } finally {
      while (taken.length > used) taken.pop()!.desc.putBack();
    }
  }

  private take(): DescChain | undefined {
    for (;;) {
      const desc = this.stream.tryNext();
      if (!desc || desc.writableBytes > Header.size) return desc;
      this.counters.rx_bad_buffers++;
      desc[Symbol.dispose]();
    }
  }

  /** Sends `this.header`, for a payload that is in place. */
  private finish({ desc, chain, header }: Slot, length: number): void {
    Header.fields.length.write(this.header, Header.offsets.length, length);
    copyToRanges(header, this.header);
    chain.addWritten(Header.size + length);
    desc[Symbol.dispose]();
    this.counters.rx_packets++;
    this.counters.rx_bytes += length;
  }
}
