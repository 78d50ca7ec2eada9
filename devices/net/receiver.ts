import { copyToRanges, type DescChainStream, DeviceRange, sliceRanges } from 'belltrap';
import type { NetPort } from './backend.js';
import type { Card } from './card.js';
import { allowsSegments } from './offloads.js';
import { Ethernet, Gso, Header, HeaderFlag, MAX_FRAME, MIN_FRAME } from './protocol.js';
import { ReceiveBuffers } from './receive-buffers.js';

// What one batch moves at most, before the guest is shown it and other queues get a turn.
const BATCH_FRAMES = 32;
const BATCH_BYTES = 2 ** 18;

/** Why a batch ended. */
type Outcome = 'no-frames' | 'more';

/**
 * Brings one port's frames to a queue (virtio 1.2, section 5.1.6.4). A frame's length is not known
 * until it has been read. So it goes straight into as many buffers as the last one needed, and only
 * what is beyond them is copied.
 */
export class Receiver {
  private readonly header = Buffer.alloc(Header.size);
  private readonly headerRange = DeviceRange.wrap(this.header);
  /** One byte longer than any frame, so that a frame that is too long shows. */
  private readonly spill = Buffer.allocUnsafeSlow(MAX_FRAME + 1);
  private readonly spillRange = DeviceRange.wrap(this.spill);
  private readonly start = Buffer.alloc(Ethernet.size);
  private readonly buffers: ReceiveBuffers;
  private expected = MIN_FRAME;
  /** The length of a frame that has been read and not delivered, or 0. */
  private pending = 0;
  /** How much of it is in the buffers rather than in `spill`. */
  private direct = 0;

  constructor(
    private readonly card: Card,
    private readonly port: NetPort,
    private readonly stream: DescChainStream,
  ) {
    this.buffers = new ReceiveBuffers(stream, card);
  }

  /** While the guest has no buffers, frames stay with the port. */
  async run(signal: AbortSignal): Promise<void> {
    try {
      while (await this.stream.wait()) {
        const outcome = this.receiveBatch();
        if (this.pending === 0) this.buffers.putBack();
        if (outcome === 'no-frames') await this.port.readable(signal);
      }
    } finally {
      this.buffers.putBack();
    }
  }

  private receiveBatch(): Outcome {
    const { buffers, card } = this;
    if (buffers.revoked) {
      buffers.putBack();
      this.drop();
    }
    for (let frames = 0, bytes = 0; frames < BATCH_FRAMES && bytes < BATCH_BYTES; frames++) {
      if (this.pending === 0) {
        buffers.extend(card.headerSize + this.expected);
        if (buffers.room === 0) return 'more';
        const length = this.read();
        if (length === undefined) return 'no-frames';
        if (length === 0) continue;
      }
      bytes += this.pending;
      if (buffers.extend(card.headerSize + this.pending)) this.deliver();
      else if (buffers.exhausted) this.drop();
      else break;
    }
    return 'more';
  }

  /** Gives the length of a frame that is now `pending`, 0 for one that was not kept, or nothing. */
  private read(): number | undefined {
    const { card, buffers } = this;
    const { hasHeader } = card.backend;
    const ranges = hasHeader ? [this.headerRange] : [];
    buffers.listFrom(card.headerSize, ranges);
    ranges.push(this.spillRange);
    const count = this.port.receive(ranges);
    if (count === undefined) return undefined;
    const length = hasHeader ? count - Header.size : count;
    if (!this.isAcceptable(length)) {
      this.drop();
    } else if (card.filter && !card.filter(this.startOf(ranges, hasHeader ? 1 : 0))) {
      card.counters.rx_filtered++;
    } else {
      this.pending = this.expected = length;
      this.direct = Math.min(length, buffers.room - card.headerSize);
    }
    return this.pending;
  }

  /** A frame may have been queued before the driver turned an offload off. */
  private isAcceptable(length: number): boolean {
    const { receiveOffloads: offloads, linkUp, maxPlainFrame } = this.card;
    const { flags, gsoType } = Header.read(this.header);
    if (!linkUp || length < MIN_FRAME) return false;
    if (length > (gsoType === Gso.None ? maxPlainFrame : MAX_FRAME)) return false;
    if (!offloads.checksum) {
      if ((flags & HeaderFlag.NeedsChecksum) !== 0) return false;
      this.header[Header.offsets.flags] = 0;
    }
    return allowsSegments(offloads, gsoType);
  }

  private startOf(ranges: readonly DeviceRange[], first: number): Buffer {
    const { start } = this;
    for (let i = first, at = 0; at < start.length; i++) {
      const bytes = ranges[i]!.bytes();
      for (let j = 0; j < bytes.length && at < start.length; j++) start[at++] = bytes[j]!;
    }
    return start;
  }

  private deliver(): void {
    const { buffers, pending, direct, header } = this;
    const { headerSize, counters } = this.card;
    if (direct < pending) {
      const rest = sliceRanges(buffers.ranges, headerSize + direct, headerSize + pending);
      copyToRanges(rest, this.spill);
    }
    Header.write(header, 0, { buffers: buffers.count(headerSize + pending) });
    copyToRanges(
      buffers.ranges,
      headerSize < header.length ? header.subarray(0, headerSize) : header,
    );
    buffers.complete(headerSize + pending);
    counters.rx_frames++;
    counters.rx_bytes += pending;
    this.pending = 0;
  }

  private drop(): void {
    this.card.counters.rx_dropped++;
    this.pending = 0;
  }
}
