import { type DescChain, type DescChainStream, DeviceRange, ReadableChain } from 'belltrap';
import type { NetPort } from './backend.js';
import type { Card } from './card.js';
import { allowsSegments } from './offloads.js';
import { Gso, Header, HeaderFlag, MAX_FRAME, MIN_FRAME } from './protocol.js';

/** Sends one queue's frames to a port (virtio 1.2, section 5.1.6.2). */
export class Transmitter {
  /** What goes on is this copy, which has been checked: the guest can still change its own. */
  private readonly header = Buffer.alloc(Header.size);
  private readonly headerRange = DeviceRange.wrap(this.header);
  private readonly guestHeader: Uint8Array;

  constructor(
    private readonly card: Card,
    private readonly port: NetPort,
  ) {
    this.guestHeader = this.header.subarray(0, card.headerSize);
  }

  /** While the port is full, frames stay in the ring, and so hold the guest back. */
  run(stream: DescChainStream, signal: AbortSignal): Promise<void> {
    const waitForRoom = async (desc: DescChain): Promise<void> => {
      desc.putBack();
      await this.port.writable(signal);
    };
    const serve = (desc: DescChain): Promise<void> | undefined =>
      this.send(desc) ? undefined : waitForRoom(desc);
    return stream.forEach(serve, { concurrency: 1 });
  }

  /** False if the frame has to wait. */
  private send(desc: DescChain): boolean {
    const { counters, backend, linkUp } = this.card;
    const frame = ReadableChain.from(desc);
    frame.read(this.guestHeader);
    const length = frame.remainingBytes;
    if (!this.isSound(length)) {
      counters.tx_malformed++;
    } else if (!linkUp) {
      counters.tx_dropped++;
    } else {
      const ranges = backend.hasHeader ? [this.headerRange, frame.next()!] : [frame.next()!];
      while (frame.remainingBytes > 0) ranges.push(frame.next()!);
      try {
        if (!this.port.send(ranges)) return false;
        counters.tx_frames++;
        counters.tx_bytes += length;
      } catch {
        counters.tx_dropped++;
      }
    }
    return true;
  }

  private isSound(length: number): boolean {
    if (length < MIN_FRAME || length > MAX_FRAME) return false;
    const offloads = this.card.transmitOffloads;
    // Other flags are the device's to set, and mean nothing from a driver.
    this.header[Header.offsets.flags]! &= HeaderFlag.NeedsChecksum;
    const { flags, gsoType, gsoSize, checksumStart, checksumOffset } = Header.read(this.header);
    if (flags !== 0 && !(offloads.checksum && checksumStart + checksumOffset + 2 <= length)) {
      return false;
    }
    return gsoType === Gso.None || (gsoSize > 0 && allowsSegments(offloads, gsoType));
  }
}
