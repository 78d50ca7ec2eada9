import { DeviceRange } from '../memory/device-range.js';
import type { DescChain } from '../queue/desc-chain.js';

/** Below this, a loop copies faster than making a view does. */
const SMALL_COPY = 48;

/** What is left of one part of a chain. `descriptors` counts its contiguous, non-empty pieces. */
export interface Remaining {
  readonly bytes: number;
  readonly descriptors: number;
}

/** A position in the readable or the writable part of a chain. */
export abstract class ChainCursor implements Iterable<DeviceRange>, Disposable {
  /** @internal */
  readonly chain: DescChain;
  private index: number;
  private readonly end: number;
  /** @internal How much of the range at `index` has been walked. */
  protected offset = 0;
  private left: number;
  private failed = false;

  /** @internal */
  protected constructor(chain: DescChain, writable: boolean) {
    chain.checkOpen();
    this.chain = chain;
    this.index = writable ? chain.readableRanges : 0;
    this.end = writable ? chain.ranges.length : chain.readableRanges;
    this.left = writable ? chain.writableBytes : chain.readableBytes;
  }

  /** `remaining().bytes`, with nothing allocated. */
  get remainingBytes(): number {
    return this.left;
  }

  /** Throws the chain's error, if the part is cut short by one. */
  remaining(): Remaining {
    this.checkOpen();
    if (this.isCutShort()) throw this.chain.error!;
    return { bytes: this.left, descriptors: this.end - this.index };
  }

  /** The next contiguous range, or nothing at the end. */
  next(): DeviceRange | undefined {
    return this.nextWithLimit(this.left);
  }

  /** The next contiguous range, of at most `limit` bytes. A chain's error is thrown once. */
  nextWithLimit(limit: number): DeviceRange | undefined {
    this.checkOpen();
    if (this.left === 0) {
      this.throwIfCutShort();
      return undefined;
    }
    if (!Number.isInteger(limit) || limit < 0) throw new RangeError(`${limit} is no byte count`);
    const { offset } = this;
    const range = this.chain.ranges[this.index]!;
    const length = Math.min(limit, range.length - offset);
    this.advance(range, length);
    if (length === range.length) return range;
    return new DeviceRange(range.window, range.offset + offset, length);
  }

  /** The ranges that hold exactly the next `length` bytes: by default, all that remain. */
  take(length = this.left): DeviceRange[] {
    this.require(length);
    if (length === 0) return [];
    const ranges = [this.nextWithLimit(length)!];
    for (let taken = ranges[0]!.length; taken < length;) {
      const range = this.nextWithLimit(length - taken)!;
      ranges.push(range);
      taken += range.length;
    }
    return ranges;
  }

  *[Symbol.iterator](): Iterator<DeviceRange> {
    for (let range = this.next(); range !== undefined; range = this.next()) yield range;
  }

  /** Returns the chain to the driver. */
  [Symbol.dispose](): void {
    this.chain[Symbol.dispose]();
  }

  /** @internal */
  protected checkOpen(): void {
    this.chain.checkOpen();
  }

  /** @internal Throws, and walks nothing, unless `length` bytes remain. */
  protected require(length: number): void {
    this.checkOpen();
    if (length <= this.left) return;
    this.throwIfCutShort();
    throw this.chain.fail('TOO_SHORT', `${length} bytes are needed, and ${this.left} remain`);
  }

  /** @internal The range that holds all of the next `length` bytes, from `this.offset`, if one does. */
  protected rangeHolding(length: number): DeviceRange | undefined {
    this.require(length);
    if (length === 0) return undefined;
    const range = this.chain.ranges[this.index]!;
    const holds = length <= range.length - this.offset && range.window.bytes.length > 0;
    return holds ? range : undefined;
  }

  /** @internal Copies between the chain and `bytes`, as far as both go. Gives the count. */
  protected copy(bytes: Uint8Array, toChain: boolean): number {
    this.checkOpen();
    if (this.left === 0 && bytes.length > 0) this.throwIfCutShort();
    const total = Math.min(bytes.length, this.left);
    for (let done = 0; done < total;) {
      const range = this.chain.ranges[this.index]!;
      const guest = range.window.bytes;
      if (guest.length === 0) throw this.chain.fail('BAD_RANGE', "the chain's memory was removed");
      const at = range.offset + this.offset;
      const length = Math.min(total - done, range.length - this.offset);
      if (toChain && length > SMALL_COPY && length === bytes.length) {
        guest.set(bytes, at);
      } else if (length > SMALL_COPY) {
        if (toChain) guest.set(bytes.subarray(done, done + length), at);
        else bytes.set(guest.subarray(at, at + length), done);
      } else if (toChain) {
        for (let i = 0; i < length; i++) guest[at + i] = bytes[done + i]!;
      } else {
        for (let i = 0; i < length; i++) bytes[done + i] = guest[at + i]!;
      }
      this.advance(range, length);
      done += length;
    }
    return total;
  }

  /** @internal */
  protected throwIfCutShort(): void {
    if (this.failed || !this.isCutShort()) return;
    this.failed = true;
    this.left = 0;
    throw this.chain.error!;
  }

  /** Whether the chain's error comes right after this part's last good range. */
  private isCutShort(): boolean {
    return this.chain.error !== undefined && this.end === this.chain.ranges.length;
  }

  /** @internal */
  protected advance(range: DeviceRange, length: number): void {
    this.left -= length;
    this.offset += length;
    if (this.offset < range.length) return;
    this.index++;
    this.offset = 0;
  }
}
