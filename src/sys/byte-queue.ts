/** A first-in, first-out store of bytes with a fixed capacity. */
export class ByteQueue {
  private readonly bytes: Buffer;
  private head = 0;
  private used = 0;

  constructor(private readonly capacity: number) {
    this.bytes = Buffer.allocUnsafeSlow(capacity);
  }

  get length(): number {
    return this.used;
  }

  get room(): number {
    return this.capacity - this.used;
  }

  /** Copies `data` in. The oldest bytes make way for what does not fit. */
  push(data: Uint8Array): void {
    const kept = data.subarray(Math.max(0, data.length - this.capacity));
    this.drop(Math.max(0, kept.length - this.room));
    const tail = (this.head + this.used) % this.capacity;
    this.bytes.set(kept.subarray(0, this.capacity - tail), tail);
    this.bytes.set(kept.subarray(this.capacity - tail), 0);
    this.used += kept.length;
  }

  /** A view of the oldest bytes, as far as they are contiguous. It is valid until the next `push`. */
  peek(): Buffer {
    return this.bytes.subarray(this.head, this.head + this.used);
  }

  drop(count: number): void {
    this.used -= count;
    // Starting again from the front leaves most pages untouched while the reader keeps up.
    this.head = this.used === 0 ? 0 : (this.head + count) % this.capacity;
  }
}
