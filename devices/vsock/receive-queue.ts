import { copyToRanges, type DescChain, type DescChainStream, type DeviceRange } from 'belltrap';
import { WritableChain } from 'belltrap';
import type { VsockCounters } from './counters.js';
import { Header, Op, type Packet } from './protocol.js';

/** Linux drops a packet with more. */
export const MAX_PAYLOAD = 2 ** 16;

interface Slot {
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
    using desc = this.take();
    if (!desc) return false;
    const chain = WritableChain.fromIgnoringReadable(desc);
    this.finish({ chain, header: chain.take(Header.size), room: 0 }, describe());
    return true;
  }

  /**
   * Offers `read` the room of several buffers at once, for at least `wanted` bytes if there are that
   * many and for at most `limit`, and sends what it gives as a packet in each buffer that it reached.
   * Gives the room that was offered, which is 0 if there was no buffer.
   */
  sendData(
    { wanted, limit }: { wanted: number; limit: number },
    read: (ranges: readonly DeviceRange[]) => number,
    describe: (op: number) => Packet,
  ): number {
    const taken: (Slot & { desc: DescChain })[] = [];
    const ranges: DeviceRange[] = [];
    let [offered, used] = [0, 0];
    try {
      while (offered < Math.min(wanted, limit)) {
        const desc = this.take();
        if (!desc) break;
        const chain = WritableChain.fromIgnoringReadable(desc);
        const header = chain.take(Header.size);
        const room = Math.min(chain.remainingBytes, MAX_PAYLOAD, limit - offered);
        for (const range of chain.take(room)) ranges.push(range);
        taken.push({ desc, chain, header, room });
        offered += room;
      }
      let left = offered > 0 ? read(ranges) : 0;
      if (left === 0) return offered;
      for (const packet = describe(Op.Data); left > 0; left -= packet.length) {
        const slot = taken[used++]!;
        packet.length = Math.min(left, slot.room);
        this.finish(slot, packet);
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

  private finish({ chain, header }: Slot, packet: Packet): void {
    Header.write(this.header, 0, packet);
    copyToRanges(header, this.header);
    chain.addWritten(Header.size + packet.length);
    chain[Symbol.dispose]();
    this.counters.rx_packets++;
    this.counters.rx_bytes += packet.length;
  }
}
