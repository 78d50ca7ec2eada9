import type { GuestMemory } from '../memory/guest-memory.js';
import { AvailableRing } from '../queue/available-ring.js';
import { DescriptorTable } from '../queue/descriptor-table.js';
import { INDEX_MASK, passedEvent, type RingPart } from '../queue/layout.js';
import type { QueueConfig } from '../queue/queue-state.js';
import { SplitRings } from '../queue/split-rings.js';
import { UsedRing } from '../queue/used-ring.js';
import { type Allocator, TestKitError } from './allocator.js';
import type { ChainBuilder } from './chain-builder.js';
import { writeChain } from './chain-writer.js';

/** A chain that the device has returned. */
export interface UsedChain {
  readonly head: number;
  /** The count that the device reported. */
  readonly written: number;
  /** The first `written` bytes of the writable buffers. */
  readonly data: Buffer;
  /** All the bytes of the writable buffers. Those that the device did not touch are 0xaa. */
  readonly writable: Buffer;
}

interface Block {
  readonly address: number;
  readonly length: number;
}

interface Outstanding {
  readonly blocks: Block[];
  readonly descriptors: number[];
  writable: Block[];
}

export interface DriverQueueOptions {
  readonly size: number;
  readonly eventIdx: boolean;
  /** Where the rings' indices begin: near 65,535 tests their wrapping. */
  readonly startIndex?: number;
}

/** The driver's side of one queue. */
export class DriverQueue {
  readonly config: QueueConfig;
  /** The rings themselves, for a test to inspect or to corrupt. */
  readonly table: DescriptorTable;
  readonly available: AvailableRing;
  readonly used: UsedRing;
  private readonly eventIdx: boolean;
  private readonly free: number[];
  private readonly outstanding = new Map<number, Outstanding>();
  private nextAvailable: number;
  private nextUsedIndex: number;
  /** @internal Called when the device asked for a bell. */
  ring: () => void = () => undefined;

  /** @internal */
  constructor(
    readonly memory: GuestMemory,
    private readonly allocator: Allocator,
    { size, eventIdx, startIndex = 0 }: DriverQueueOptions,
  ) {
    const place = (part: RingPart): number => allocator.allocate(part.byteLength(size));
    this.config = {
      size,
      descriptorTable: place(DescriptorTable),
      availableRing: place(AvailableRing),
      usedRing: place(UsedRing),
      nextAvailable: startIndex,
    };
    memory.write(this.config.availableRing, Buffer.alloc(AvailableRing.byteLength(size)));
    memory.write(this.config.usedRing, Buffer.alloc(UsedRing.byteLength(size)));
    const rings = new SplitRings(memory, this.config);
    ({ table: this.table, available: this.available, used: this.used } = rings);
    this.eventIdx = eventIdx;
    this.free = Array.from({ length: size }, (_, i) => size - 1 - i);
    this.nextAvailable = this.nextUsedIndex = this.used.next = startIndex;
    this.available.index = this.available.usedEvent = this.used.availableEvent = startIndex;
    this.used.publishUsed();
  }

  /** Descriptors that no outstanding chain uses. */
  get freeDescriptors(): number {
    return this.free.length;
  }

  /** The heads of the chains that have been published and not read back. */
  unreturned(): number[] {
    return [...this.outstanding.keys()];
  }

  /** Offers a chain to the device, and gives its head. */
  publish(builder: ChainBuilder): number {
    const head = this.place(builder);
    this.publishHead(head);
    return head;
  }

  /** Lays a chain out without offering it, and gives its head for `publishHead`. */
  place(builder: ChainBuilder): number {
    const chain: Outstanding = { blocks: [], descriptors: [], writable: [] };
    try {
      const { head, writable } = writeChain(builder, {
        memory: this.memory,
        table: this.table,
        allocate: (length) => {
          chain.blocks.push({ address: this.allocator.allocate(length), length });
          return chain.blocks.at(-1)!.address;
        },
        claimDescriptors: (count) => {
          if (count > this.free.length) throw new TestKitError('QUEUE_FULL', 'the queue is full');
          chain.descriptors.push(...this.free.splice(-count).reverse());
          return chain.descriptors;
        },
      });
      chain.writable = writable;
      this.outstanding.set(head, chain);
      return head;
    } catch (error) {
      this.release(chain);
      throw error;
    }
  }

  /** Puts any number in the available ring: one that is no chain's head corrupts the ring. */
  publishHead(head: number): void {
    this.available.setEntry(this.nextAvailable, head);
    this.available.index = this.nextAvailable = (this.nextAvailable + 1) & INDEX_MASK;
    if (this.wantsBell()) this.ring();
  }

  /** The next chain that the device has returned. With none, asks for an interrupt at the next. */
  nextUsed(): UsedChain | undefined {
    if (this.used.index === this.nextUsedIndex) {
      this.available.usedEvent = this.nextUsedIndex;
      if (this.used.index === this.nextUsedIndex) return undefined;
    }
    const { head, written } = this.used.element(this.nextUsedIndex);
    this.nextUsedIndex = (this.nextUsedIndex + 1) & INDEX_MASK;
    const chain = this.outstanding.get(head);
    if (!chain) {
      throw new TestKitError(
        'BAD_USED_ELEMENT',
        `head ${head} was returned, and is not outstanding`,
      );
    }
    this.outstanding.delete(head);
    const writable = Buffer.concat(
      chain.writable.map((b) => this.memory.read(b.address, b.length)),
    );
    this.release(chain);
    return { head, written, data: writable.subarray(0, written), writable };
  }

  private wantsBell(): boolean {
    if (!this.eventIdx) return !this.used.notificationsSuppressed;
    return passedEvent(this.used.availableEvent, this.nextAvailable, 1);
  }

  private release({ blocks, descriptors }: Outstanding): void {
    for (const { address, length } of blocks) this.allocator.free(address, length);
    this.free.push(...descriptors);
  }
}
