import type { DeviceRange } from '../memory/device-range.js';
import {
  checkMemory,
  FLAG_SUPPRESS,
  FLAGS_WORD,
  INDEX_MASK,
  INDEX_WORD,
  RingHeader,
} from './layout.js';

const FIRST_ENTRY_WORD = RingHeader.size / 2;

/** The ring in which a driver offers chains (virtio 1.2, section 2.7.6). Only drivers write it. */
export class AvailableRing {
  static readonly label = 'available ring';
  static readonly alignment = 2;

  static byteLength(queueSize: number): number {
    return RingHeader.size + 2 * queueSize + 2;
  }

  private readonly words: Uint16Array;

  constructor(
    range: DeviceRange,
    readonly size: number,
  ) {
    checkMemory(AvailableRing, range, size);
    this.words = range.view(Uint16Array)!;
  }

  get header(): { flags: number; index: number } {
    return { flags: Atomics.load(this.words, FLAGS_WORD), index: this.index };
  }

  /** Atomic, so that the entries and descriptors before it are read after it, and written before. */
  get index(): number {
    return Atomics.load(this.words, INDEX_WORD);
  }

  set index(index: number) {
    Atomics.store(this.words, INDEX_WORD, index);
  }

  /** The head at a free-running index. */
  entry(index: number): number {
    return this.words[FIRST_ENTRY_WORD + (index & (this.size - 1))]!;
  }

  setEntry(index: number, head: number): void {
    this.words[FIRST_ENTRY_WORD + (index & (this.size - 1))] = head;
  }

  /** How many chains the driver claims to offer to a device that will read `next` next. */
  pending(next: number): number {
    return (this.index - next) & INDEX_MASK;
  }

  /** Without EVENT_IDX: the driver wants no interrupts. */
  get interruptsSuppressed(): boolean {
    return (Atomics.load(this.words, FLAGS_WORD) & FLAG_SUPPRESS) !== 0;
  }

  set interruptsSuppressed(suppressed: boolean) {
    Atomics.store(this.words, FLAGS_WORD, suppressed ? FLAG_SUPPRESS : 0);
  }

  /** With EVENT_IDX: the driver wants an interrupt when the used index passes this. */
  get usedEvent(): number {
    return Atomics.load(this.words, FIRST_ENTRY_WORD + this.size);
  }

  set usedEvent(index: number) {
    Atomics.store(this.words, FIRST_ENTRY_WORD + this.size, index);
  }
}
