import type { DeviceRange } from '../memory/device-range.js';
import {
  checkMemory,
  FLAG_SUPPRESS,
  FLAGS_WORD,
  INDEX_MASK,
  INDEX_WORD,
  RingHeader,
  UsedElement,
} from './layout.js';

// In 32-bit words.
const ELEMENT = UsedElement.size / 4;
const HEAD = (RingHeader.size + UsedElement.offsets.head) / 4;
const WRITTEN = (RingHeader.size + UsedElement.offsets.written) / 4;

/** The ring in which a device returns chains (virtio 1.2, section 2.7.8). Only devices write it. */
export class UsedRing {
  static readonly label = 'used ring';
  static readonly alignment = 4;

  static byteLength(queueSize: number): number {
    return RingHeader.size + UsedElement.size * queueSize + 2;
  }

  /** The index of the next element to insert. It is kept here, as the guest could alter its copy. */
  next: number;
  private readonly words: Uint16Array;
  private readonly elements: Uint32Array;
  private readonly eventWord: number;

  constructor(
    range: DeviceRange,
    readonly size: number,
  ) {
    checkMemory(UsedRing, range, size);
    this.words = range.view(Uint16Array)!;
    this.elements = range.view(Uint32Array)!;
    this.eventWord = this.words.length - 1;
    this.next = this.index;
  }

  /** The index that the driver sees. */
  get index(): number {
    return Atomics.load(this.words, INDEX_WORD);
  }

  /** The element at a free-running index. */
  element(index: number): { head: number; written: number } {
    const at = (index & (this.size - 1)) * ELEMENT;
    return { head: this.elements[at + HEAD]!, written: this.elements[at + WRITTEN]! };
  }

  /** Invisible to the driver until `publishUsed`. */
  insertUsed(head: number, written: number): void {
    const at = (this.next & (this.size - 1)) * ELEMENT;
    this.elements[at + HEAD] = head;
    this.elements[at + WRITTEN] = written;
    this.next = (this.next + 1) & INDEX_MASK;
  }

  /** A full barrier: data and elements are written before the index, and `used_event` read after. */
  publishUsed(): void {
    Atomics.store(this.words, INDEX_WORD, this.next);
  }

  /** Without EVENT_IDX: the device wants no bells. Setting it is a full barrier. */
  get notificationsSuppressed(): boolean {
    return (Atomics.load(this.words, FLAGS_WORD) & FLAG_SUPPRESS) !== 0;
  }

  set notificationsSuppressed(suppressed: boolean) {
    Atomics.store(this.words, FLAGS_WORD, suppressed ? FLAG_SUPPRESS : 0);
  }

  /** With EVENT_IDX: the device wants a bell when the available index passes this. A full barrier. */
  get availableEvent(): number {
    return Atomics.load(this.words, this.eventWord);
  }

  set availableEvent(index: number) {
    Atomics.store(this.words, this.eventWord, index);
  }
}
