import { copyToRanges, DeviceRange, field, type HostSocket } from 'belltrap';
import { MAX_FRAME } from './protocol.js';

/** Comes before each frame on a stream socket. */
export const FrameLength = field.bigEndian(field.u32);
const CAPACITY = 2 ** 18;

/** Cuts a stream into frames, within a buffer of fixed size. */
export class FrameReader {
  /** The stream has ended, and every whole frame has been given. */
  ended = false;
  private readonly bytes = Buffer.allocUnsafeSlow(CAPACITY);
  private readonly range = DeviceRange.wrap(this.bytes);
  private start = 0;
  private end = 0;
  /** What is still to come of a frame that is too long. */
  private skipping = 0;

  constructor(private readonly socket: Pick<HostSocket, 'read'>) {}

  /** As `NetPort.receive`. Of a frame that is too long it gives only the length. */
  next(ranges: readonly DeviceRange[]): number | undefined {
    return this.cut(ranges) ?? (this.fill() ? this.cut(ranges) : undefined);
  }

  private cut(ranges: readonly DeviceRange[]): number | undefined {
    const skipped = Math.min(this.skipping, this.end - this.start);
    this.skipping -= skipped;
    this.start += skipped;
    const first = this.start + FrameLength.size;
    if (first > this.end) return undefined;
    const length = FrameLength.read(this.bytes, this.start);
    if (length > MAX_FRAME) {
      [this.start, this.skipping] = [first, length];
      return length;
    }
    if (first + length > this.end) return undefined;
    this.start = first + length;
    return copyToRanges(ranges, this.bytes.subarray(first, this.start));
  }

  private fill(): boolean {
    this.bytes.copyWithin(0, this.start, this.end);
    [this.start, this.end] = [0, this.end - this.start];
    let count;
    try {
      count = this.socket.read([this.range.splitAt(this.end)![1]]);
    } catch {
      count = 0;
    }
    this.ended = count === 0;
    this.end += count ?? 0;
    return Boolean(count);
  }
}
