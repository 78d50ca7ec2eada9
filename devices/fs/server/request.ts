import {
  type DescChain,
  type DeviceRange,
  type Field,
  pathFromBytes,
  ReadableChain,
  WritableChain,
} from 'belltrap';
import { fail } from '../fs-error.js';
import { InHeader, NAME_MAX, OutHeader } from '../protocol.js';

/** Room for the largest: an extended attribute with its name. A write's data is not copied. */
const MAX_ARGUMENT_BYTES = 2 ** 17;

/** Whether this can be one step of a path. Every name from a guest or a saved state passes here. */
export function isName(name: string): boolean {
  if (name === '' || name === '.' || name === '..') return false;
  return !name.includes('/') && !name.includes('\0');
}

/** Buffers by length, for arguments that are short enough to be one name. */
const scratches: (Buffer | undefined)[] = [];

/** One FUSE request: its arguments in order, each copied before it is checked, and its reply. */
export class Request {
  readonly header: ReturnType<typeof InHeader.read>;
  /** What follows the reply's header. It is empty if the driver wants no reply. */
  readonly reply: WritableChain;
  private readonly input: ReadableChain;
  /** The bytes of arguments in `input` that have not been taken. */
  private left: number;
  /** All that is left, once a string has been asked for. It may be shared: take all at once. */
  private tail: Buffer | undefined = undefined;
  private tailAt = 0;

  /** A chain too short for a header is a `ChainError`: there is nothing to address a reply to. */
  constructor(private readonly chain: DescChain) {
    this.input = ReadableChain.from(chain);
    this.header = this.input.readValue(InHeader);
    this.left = this.header.length - InHeader.size;
    this.reply = WritableChain.fromIgnoringReadable(chain);
    this.reply.take(Math.min(OutHeader.size, chain.writableBytes));
  }

  /** Whether the header's length is true, and a reply with `room` bytes after its header fits. */
  fits(room: number | undefined): boolean {
    if (this.left < 0 || this.left > this.input.remainingBytes) return false;
    return room === undefined || this.chain.writableBytes >= OutHeader.size + room;
  }

  value<Value>(layout: Field<Value, never>): Value {
    this.consume(layout.size);
    return this.input.readValue(layout);
  }

  /** Data, where it lies in guest memory. */
  ranges(length: number): DeviceRange[] {
    this.consume(length);
    return this.input.take(length);
  }

  /** A string that ends with a zero, of at most `limit` bytes. */
  text(limit: number): string {
    const tail = this.takeTail();
    const start = this.tailAt;
    let end = start;
    while (tail[end]) end++;
    if (end === tail.length) fail('EINVAL');
    if (end - start > limit) fail('ENAMETOOLONG');
    this.tailAt = end + 1;
    return pathFromBytes(tail, start, end);
  }

  name(): string {
    const name = this.text(NAME_MAX);
    return isName(name) ? name : fail('EINVAL');
  }

  /** The bytes that follow the strings. */
  rest(): Buffer {
    return Buffer.from(this.takeTail().subarray(this.tailAt));
  }

  /** Writes the reply's header, if there is room for one. */
  finish(errno: number): void {
    if (this.chain.writableBytes < OutHeader.size) return;
    const { uniqueLow, uniqueHigh } = this.header;
    WritableChain.fromIgnoringReadable(this.chain).writeValue(OutHeader, {
      length: OutHeader.size + (errno === 0 ? this.reply.written : 0),
      error: -errno,
      uniqueLow,
      uniqueHigh,
    });
  }

  private consume(length: number): void {
    if (length > this.left) fail('EINVAL');
    this.left -= length;
  }

  private takeTail(): Buffer {
    if (this.left > MAX_ARGUMENT_BYTES) fail('E2BIG');
    if (this.tail) return this.tail;
    const { left } = this;
    this.tail = left > NAME_MAX ? Buffer.alloc(left) : (scratches[left] ??= Buffer.alloc(left));
    this.input.read(this.tail);
    return this.tail;
  }
}
