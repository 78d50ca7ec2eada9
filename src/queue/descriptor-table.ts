import { hex } from '../base/size.js';
import type { DeviceRange } from '../memory/device-range.js';
import { MemoryError } from '../memory/errors.js';
import type { GuestMemory } from '../memory/guest-memory.js';
import { ChainError } from './errors.js';
import { checkMemory, DescriptorFlag, DescriptorLayout } from './layout.js';

const { size: SIZE, offsets } = DescriptorLayout;
const { address: ADDRESS, length: LENGTH, flags: FLAGS, next: NEXT } = offsets;
const { Next, Write, Indirect } = DescriptorFlag;
/** A driver whose ring is smaller than its device expects makes chains that are too long, in good faith. */
const OVERFLOW_WALK = 1024;
const MAX_CHAIN_BYTES = 2 ** 32 - 1;

/** One entry of a table. */
export interface Descriptor {
  readonly address: number;
  readonly length: number;
  readonly flags: number;
  readonly next: number;
}

/** One buffer of a chain, as the driver gave it. */
export interface GuestBuffer {
  readonly address: number;
  readonly length: number;
  readonly writable: boolean;
}

/** @internal Takes a chain's buffers in order. An address past 2^53 arrives as Infinity. */
export interface BufferSink {
  addBuffer(address: number, length: number, writable: boolean): void;
  /** The chain is too long. More buffers follow, so that its status can still be found. */
  overflow(error: ChainError): void;
}

/** A queue's descriptors, and the chains that they form (virtio 1.2, section 2.7.5). */
export class DescriptorTable {
  static readonly label = 'descriptor table';
  static readonly alignment = 16;

  static byteLength(queueSize: number): number {
    return SIZE * queueSize;
  }

  /** `indirect` is whether INDIRECT_DESC was negotiated. */
  constructor(
    private readonly memory: GuestMemory,
    private readonly range: DeviceRange,
    readonly size: number,
    private readonly indirect = true,
  ) {
    checkMemory(DescriptorTable, range, size);
  }

  /** The guest address of a descriptor itself. */
  addressOf(index: number): number {
    return this.range.guestAddress + this.offsetOf(index);
  }

  read(index: number): Descriptor {
    const { address, ...rest } = DescriptorLayout.read(this.range.bytes(), this.offsetOf(index));
    if (address <= Number.MAX_SAFE_INTEGER) return { address: Number(address), ...rest };
    throw new ChainError('BAD_RANGE', `the address ${hex(address)} is past 2^53`);
  }

  write(index: number, descriptor: Descriptor): void {
    DescriptorLayout.write(this.range.bytes(), this.offsetOf(index), descriptor);
  }

  /** The buffers of the chain at `head`, through an indirect table if it has one. */
  follow(head: number): GuestBuffer[] {
    const buffers: GuestBuffer[] = [];
    const error = this.walk(head, {
      addBuffer: (address, length, writable) => void buffers.push({ address, length, writable }),
      overflow(tooMuch) {
        throw tooMuch;
      },
    });
    if (error) throw error;
    return buffers;
  }

  measure(head: number): { descriptors: number; readableBytes: number; writableBytes: number } {
    const buffers = this.follow(head);
    const sum = (writable: boolean): number =>
      buffers.reduce((total, each) => total + (each.writable === writable ? each.length : 0), 0);
    return { descriptors: buffers.length, readableBytes: sum(false), writableBytes: sum(true) };
  }

  /** Throws a `ChainError` unless the chain is well formed and lies in guest memory. */
  validate(head: number): void {
    for (const { address, length } of this.follow(head)) {
      if (!this.memory.translateInto([], address, length)) throw outsideMemory(address, length);
    }
  }

  /** For a request made of a header, data and a status byte: the buffers between the other two. */
  dataBuffers(head: number, headerLength: number): GuestBuffer[] {
    const buffers = this.follow(head);
    const end = buffers.reduce((total, { length }) => total + length, 0) - 1;
    let position = 0;
    return buffers.flatMap(({ address, length, writable }) => {
      const skipped = Math.max(0, headerLength - position);
      const kept = Math.min(length, end - position) - skipped;
      position += length;
      return kept > 0 ? [{ address: address + skipped, length: kept, writable }] : [];
    });
  }

  /** The guest address of the chain's last byte, which must be writable. */
  statusAddress(head: number): number {
    const last = this.follow(head).findLast(({ length }) => length > 0);
    if (last?.writable) return last.address + last.length - 1;
    throw new ChainError('TOO_SHORT', 'the chain has no room for a status');
  }

  /** @internal The one walk of a chain. Reads each field once, and gives what stopped it early. */
  walk(head: number, sink: BufferSink): ChainError | undefined {
    let { view } = this.range.window;
    let base = this.range.offset;
    let entries = this.size;
    let direct = true;
    let writing = false;
    let buffers = 0;
    let bytes = 0;
    for (let index = head, steps = 0; ;) {
      if (index >= entries) return badIndex(index, entries);
      if (++steps > entries) return new ChainError('LOOP', 'the descriptors form a loop');
      const at = base + index * SIZE;
      const high = view.getUint32(at + ADDRESS + 4, true);
      const address =
        high < 2 ** 21 ? high * 2 ** 32 + view.getUint32(at + ADDRESS, true) : Infinity;
      const length = view.getUint32(at + LENGTH, true);
      const flags = view.getUint16(at + FLAGS, true);

      if ((flags & Indirect) !== 0) {
        if (!direct) return new ChainError('NESTED_INDIRECT', 'an indirect table names another');
        const table = this.indirectTable(address, length, flags);
        if (table instanceof ChainError) return table;
        view = table.window.view;
        base = table.offset;
        entries = length / SIZE;
        direct = false;
        index = steps = 0;
        continue;
      }

      const writable = (flags & Write) !== 0;
      if (writing && !writable) {
        return new ChainError(
          'READABLE_AFTER_WRITABLE',
          'a readable buffer follows a writable one',
        );
      }
      writing = writable;
      if (++buffers > this.size) {
        if (buffers === this.size + 1)
          sink.overflow(tooLong(`the queue's ${this.size} descriptors`));
        if (buffers > this.size + OVERFLOW_WALK) return tooLong('any driver would make it');
      }
      if ((bytes += length) > MAX_CHAIN_BYTES) return tooLong('4 GiB');
      sink.addBuffer(address, length, writable);
      if ((flags & Next) === 0) return undefined;
      index = view.getUint16(at + NEXT, true);
    }
  }

  /** Section 2.7.5.3. */
  private indirectTable(address: number, length: number, flags: number): DeviceRange | ChainError {
    if (!this.indirect || (flags & Next) !== 0 || length === 0 || length % SIZE !== 0) {
      return new ChainError(
        'BAD_INDIRECT',
        'an indirect descriptor is malformed or not negotiated',
      );
    }
    try {
      // `next` has 16 bits, so nothing beyond that many entries can be reached.
      return this.memory.readContiguous(address, Math.min(length, SIZE * 2 ** 16));
    } catch (error) {
      if (error instanceof MemoryError) return outsideMemory(address, length);
      throw error;
    }
  }

  private offsetOf(index: number): number {
    if (Number.isInteger(index) && index >= 0 && index < this.size) return index * SIZE;
    throw badIndex(index, this.size);
  }
}

export function outsideMemory(address: number, length: number): ChainError {
  const where = Number.isFinite(address) ? hex(address) : 'an address past 2^53';
  return new ChainError('BAD_RANGE', `${length} bytes at ${where} are not in guest memory`);
}

function badIndex(index: number, entries: number): ChainError {
  return new ChainError('BAD_INDEX', `descriptor ${index} is outside a table of ${entries}`);
}

function tooLong(limit: string): ChainError {
  return new ChainError('TOO_LONG', `the chain is longer than ${limit}`);
}
