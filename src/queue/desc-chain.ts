import type { DeviceRange } from '../memory/device-range.js';
import type { GuestMemory } from '../memory/guest-memory.js';
import { type DescriptorTable, outsideMemory } from './descriptor-table.js';
import { ChainError, type ChainErrorCode } from './errors.js';

/** @internal The queue that a chain goes back to. */
export interface ChainOwner {
  readonly closed: boolean;
  returnChain(chain: DescChain): void;
  undoPop(chain: DescChain): void;
}

/**
 * One request. Its descriptors were read once, when it was taken; `ReadableChain` and
 * `WritableChain` walk its bytes. Disposing returns it to the driver, in any order.
 */
export class DescChain implements Disposable {
  /** The index of the first descriptor. */
  readonly head: number;
  /** What is wrong with a malformed chain. A stream returns such chains without yielding them. */
  error: ChainError | undefined = undefined;
  /** The sizes of the two parts, up to the first error. */
  readableBytes = 0;
  writableBytes = 0;
  /** @internal Readable ranges, then writable ones, up to the first error. */
  readonly ranges: DeviceRange[] = [];
  /** @internal */
  readableRanges = 0;
  /** @internal The count that the driver will be given. */
  written = 0;
  /** @internal */
  returned = false;
  /** @internal Set by `RequestMeter` if it is timing this request. */
  takenAt = 0;
  /** @internal Where a malformed chain's last writable byte is, if its end was reached. */
  statusAddress: number | undefined = undefined;
  /** @internal */
  readonly owner: ChainOwner;
  private readonly memory: GuestMemory;

  /** @internal */
  constructor(owner: ChainOwner, memory: GuestMemory, table: DescriptorTable, head: number) {
    this.owner = owner;
    this.memory = memory;
    this.head = head;
    const error = table.walk(head, this);
    if (error === undefined) return;
    this.error ??= error;
    this.statusAddress = undefined;
  }

  /** Whether the chain can still be used: it was not returned, and its queue has not stopped. */
  get isOpen(): boolean {
    return !this.returned && !this.owner.closed;
  }

  /** Leaves the chain unused, to be the next that its queue gives. Put several back last first. */
  putBack(): void {
    if (this.isOpen) this.owner.undoPop(this);
  }

  [Symbol.dispose](): void {
    if (this.isOpen) this.owner.returnChain(this);
  }

  /** @internal */
  addBuffer(address: number, length: number, writable: boolean): void {
    if (this.error === undefined && this.memory.translateInto(this.ranges, address, length)) {
      if (writable) {
        this.writableBytes += length;
      } else {
        this.readableBytes += length;
        this.readableRanges = this.ranges.length;
      }
      return;
    }
    this.error ??= outsideMemory(address, length);
    if (writable && length > 0) this.statusAddress = address + length - 1;
  }

  /** @internal */
  overflow(error: ChainError): void {
    this.error ??= error;
  }

  /** @internal */
  checkOpen(): void {
    if (this.returned) throw this.fail('RETURNED', 'the chain has been returned');
    if (this.owner.closed) throw this.fail('REVOKED', "the chain's queue has stopped");
  }

  /** @internal */
  fail(code: ChainErrorCode, message: string): ChainError {
    const error = new ChainError(code, message);
    error.chain = this;
    return error;
  }
}
