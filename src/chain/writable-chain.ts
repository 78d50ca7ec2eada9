import type { Field } from '../base/field.js';
import type { DescChain } from '../queue/desc-chain.js';
import { ChainCursor } from './chain-cursor.js';
import { ReadableChain } from './readable-chain.js';
import { scratch } from './scratch.js';

/**
 * The room that the driver left for a reply, however it cut that into descriptors. Disposing
 * returns the chain with the count of bytes written. Walking ranges counts nothing by itself.
 */
export class WritableChain extends ChainCursor {
  private constructor(desc: DescChain) {
    super(desc, true);
  }

  /** For a chain with nothing to read. If it has, it is returned, and this throws. */
  static from(desc: DescChain): WritableChain {
    if (desc.readableBytes > 0) ReadableChain.from(desc).checkWalked();
    return new WritableChain(desc);
  }

  static fromIgnoringReadable(desc: DescChain): WritableChain {
    return new WritableChain(desc);
  }

  /** Takes over a chain that has been read to its end. If not, it is returned, and this throws. */
  static fromReadable(readable: ReadableChain): WritableChain {
    readable.checkOpen();
    readable.checkWalked();
    return WritableChain.fromIncompleteReadable(readable);
  }

  static fromIncompleteReadable(readable: ReadableChain): WritableChain {
    readable.checkOpen();
    readable.moved = true;
    return new WritableChain(readable.chain);
  }

  /** The count that the driver will be given. */
  get written(): number {
    return this.chain.written;
  }

  /** Counts bytes that were written straight into ranges. */
  addWritten(count: number): void {
    const { chain } = this;
    chain.checkOpen();
    if (!Number.isInteger(count) || count < 0 || chain.written + count > chain.writableBytes) {
      throw new RangeError(
        `${count} more bytes cannot have been written to ${chain.writableBytes}`,
      );
    }
    chain.written += count;
  }

  /** Copies and counts as much of `bytes` as fits. Gives the count. */
  write(bytes: Uint8Array): number {
    const count = this.copy(bytes, true);
    this.addWritten(count);
    return count;
  }

  /** Copies and counts all of `bytes`, or throws and writes nothing. */
  writeAll(bytes: Uint8Array): void {
    this.require(bytes.length);
    this.write(bytes);
  }

  /** Encodes and counts a `struct` or a single `field`. What is left out is zero. */
  writeValue<Input>(layout: Field<unknown, Input>, value: Input): void {
    const { size } = layout;
    const range = this.rangeHolding(size);
    if (range === undefined) {
      const bytes = scratch(size).fill(0);
      layout.write(bytes, 0, value);
      this.writeAll(bytes);
      return;
    }
    const { bytes, view } = range.window;
    const at = range.offset + this.offset;
    let cleared = 0;
    for (; cleared + 8 <= size; cleared += 8) view.setFloat64(at + cleared, 0, true);
    for (; cleared < size; cleared++) bytes[at + cleared] = 0;
    layout.write(bytes, at, value);
    this.advance(range, size);
    this.addWritten(size);
  }

  /** Returns the chain, and throws if any of its room was not walked. */
  returnComplete(): void {
    const { chain, remainingBytes } = this;
    chain.checkOpen();
    chain[Symbol.dispose]();
    if (chain.error !== undefined) throw chain.error;
    if (remainingBytes === 0) return;
    throw chain.fail('WRITABLE_REMAINING', `${remainingBytes} writable bytes were not used`);
  }
}
