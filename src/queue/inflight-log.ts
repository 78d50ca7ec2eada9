import { field } from '../base/field.js';
import { alignUp } from '../base/size.js';
import { struct } from '../base/struct.js';
import { QueueError } from './errors.js';
import { INDEX_MASK } from './layout.js';

// The layout and the order of writes are those of vhost-user's "Inflight I/O tracking".
const Header = struct({
  features: field.u64,
  version: field.u16,
  size: field.u16,
  lastBatchHead: field.u16,
  usedIndex: field.u16,
});
const Entry = struct({
  inFlight: field.u8,
  padding: field.pad(5),
  next: field.u16,
  counter: field.u53,
});

const VERSION = 1;
const { lastBatchHead: LAST_BATCH_HEAD, usedIndex: USED_INDEX } = Header.offsets;
const ENTRY_SIZE = Entry.size;
const IN_FLIGHT = Header.size + Entry.offsets.inFlight;
const NEXT = Header.size + Entry.offsets.next;
const COUNTER = Header.size + Entry.offsets.counter;

/**
 * Which of a queue's heads have been taken and not yet published. Kept in memory that outlives the
 * process, it is right wherever the process is killed.
 */
export class InflightLog {
  static byteLength(queueSize: number): number {
    return alignUp(Header.size + Entry.size * queueSize, 64);
  }

  private readonly view: DataView;
  private counter = 0;

  constructor(private readonly bytes: Uint8Array) {
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  /** Whether a process has begun this log, and not ended it. */
  get inUse(): boolean {
    return Header.read(this.bytes).version !== 0;
  }

  begin(size: number, usedIndex: number, inFlight: readonly number[]): void {
    this.checkRoom(size);
    this.bytes.fill(0);
    Header.write(this.bytes, 0, { size, usedIndex });
    for (const head of inFlight) this.taken(head);
    Header.write(this.bytes, 0, { version: VERSION });
  }

  /** Takes over another process's log. Gives the heads that it left unfinished, oldest first. */
  recover(size: number, usedIndex: number): number[] {
    this.checkRoom(size);
    const header = Header.read(this.bytes);
    // The process may have died between publishing a batch and noting that here.
    const unnoted = (usedIndex - header.usedIndex) & INDEX_MASK;
    if (header.version !== VERSION || header.size !== size || unnoted > size) {
      throw new QueueError('BAD_STATE', 'the in-flight region does not belong to this ring');
    }
    this.published(size, unnoted, usedIndex);
    const heads = this.heads(size);
    this.counter = heads.length > 0 ? this.counterOf(heads.at(-1)!) : 0;
    return heads;
  }

  /** Makes the log fresh again, for a queue that stops with nothing unfinished. */
  end(): void {
    Header.write(this.bytes, 0, { version: 0 });
  }

  /** Undoes `end`, so that the next process goes by the used ring rather than by its settings. */
  reopen(): void {
    Header.write(this.bytes, 0, { version: VERSION });
  }

  has(head: number): boolean {
    return this.view.getUint8(IN_FLIGHT + head * ENTRY_SIZE) !== 0;
  }

  /** The heads in flight, oldest first. */
  heads(size: number): number[] {
    return Array.from({ length: size }, (_, head) => head)
      .filter((head) => this.has(head))
      .sort((a, b) => this.counterOf(a) - this.counterOf(b));
  }

  taken(head: number): void {
    const at = head * ENTRY_SIZE;
    const counter = ++this.counter;
    this.view.setUint32(COUNTER + at, counter >>> 0, true);
    this.view.setUint32(COUNTER + at + 4, (counter / 2 ** 32) >>> 0, true);
    this.view.setUint8(IN_FLIGHT + at, 1);
  }

  forget(head: number): void {
    this.view.setUint8(IN_FLIGHT + head * ENTRY_SIZE, 0);
  }

  /** Before the used index moves: adds `head` to the batch that is about to be published. */
  returned(head: number): void {
    const { view } = this;
    view.setUint16(NEXT + head * ENTRY_SIZE, view.getUint16(LAST_BATCH_HEAD, true), true);
    view.setUint16(LAST_BATCH_HEAD, head, true);
  }

  /** After the used index has moved by `count`. */
  published(size: number, count: number, usedIndex: number): void {
    const { view } = this;
    let head = view.getUint16(LAST_BATCH_HEAD, true);
    for (let left = count; left > 0 && head < size; left--) {
      this.forget(head);
      head = view.getUint16(NEXT + head * ENTRY_SIZE, true);
    }
    view.setUint16(USED_INDEX, usedIndex, true);
  }

  private counterOf(head: number): number {
    return Number(this.view.getBigUint64(COUNTER + head * ENTRY_SIZE, true));
  }

  private checkRoom(size: number): void {
    if (InflightLog.byteLength(size) <= this.bytes.length) return;
    throw new QueueError('BAD_SIZE', `the in-flight region is too small for a queue of ${size}`);
  }
}
