import type { Field } from '../base/field.js';
import type { DescChain } from '../queue/desc-chain.js';
import { ChainCursor } from './chain-cursor.js';
import { scratch } from './scratch.js';

/** What `readToEnd` copies at most, unless told otherwise: the driver chooses a chain's length. */
const DEFAULT_READ_LIMIT = 2 ** 24;

/** The bytes that the driver wrote, however it cut them into descriptors. */
export class ReadableChain extends ChainCursor {
  /** @internal A `WritableChain` has taken the chain over. */
  moved = false;

  private constructor(desc: DescChain) {
    super(desc, false);
  }

  static from(desc: DescChain): ReadableChain {
    return new ReadableChain(desc);
  }

  /** Copies as much as fits into `into`. Gives the count, which is 0 at the end. */
  read(into: Uint8Array): number {
    return this.copy(into, false);
  }

  /** A copy of exactly the next `length` bytes. */
  readExact(length: number): Buffer {
    this.require(length);
    const bytes = Buffer.allocUnsafe(length);
    this.read(bytes);
    return bytes;
  }

  /** A copy of all that remains. More than `limit` bytes, by default 16 MiB, is an error. */
  readToEnd(limit = DEFAULT_READ_LIMIT): Buffer {
    this.checkOpen();
    this.throwIfCutShort();
    if (this.remainingBytes <= limit) return this.readExact(this.remainingBytes);
    throw this.chain.fail('TOO_LONG', `${this.remainingBytes} bytes are more than ${limit}`);
  }

  /** Decodes the next bytes as a `struct` or a single `field`. */
  readValue<Value>(layout: Field<Value, never>): Value {
    const { size } = layout;
    const range = this.rangeHolding(size);
    if (range !== undefined) {
      const at = range.offset + this.offset;
      this.advance(range, size);
      return layout.read(range.window.bytes, at);
    }
    const bytes = scratch(size);
    this.read(bytes);
    return layout.read(bytes, 0);
  }

  /** Returns the chain, and throws if any part of it was not walked. */
  returnComplete(): void {
    this.checkOpen();
    const { chain } = this;
    this.checkWalked();
    chain[Symbol.dispose]();
    if (chain.writableBytes === 0) return;
    throw chain.fail('WRITABLE_REMAINING', `${chain.writableBytes} writable bytes were not used`);
  }

  override [Symbol.dispose](): void {
    if (!this.moved) this.chain[Symbol.dispose]();
  }

  /** @internal Unless every readable byte was walked, returns the chain and throws. */
  checkWalked(): void {
    const { chain, remainingBytes } = this;
    if (remainingBytes === 0 && (chain.error === undefined || chain.writableBytes > 0)) return;
    chain[Symbol.dispose]();
    if (remainingBytes === 0) throw chain.error!;
    throw chain.fail('READABLE_REMAINING', `${remainingBytes} readable bytes were not read`);
  }

  /** @internal */
  override checkOpen(): void {
    this.chain.checkOpen();
    if (this.moved) throw this.chain.fail('RETURNED', 'the chain has become a WritableChain');
  }
}
