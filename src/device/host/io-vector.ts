import { field } from '../../base/field.js';
import { struct } from '../../base/struct.js';
import type { DeviceRange } from '../../memory/device-range.js';
import { MemoryError } from '../../memory/errors.js';
import { addressOf } from '../../sys/syscall.js';

/** The most ranges that one system call takes. */
export const IOV_MAX = 1024;

const IoVec = struct({ base: field.u53, length: field.u53 });
const { base: BASE, length: LENGTH } = IoVec.offsets;
const MAX_RUN = 2 ** 30;
const SPARE_LIMIT = 512;
const spares: IoVector[] = [];

/** Ranges as the kernel's `struct iovec` array. */
export class IoVector {
  count = 0;
  /** The bytes in the `count` entries. */
  length = 0;
  address = 0;
  /** How many ranges those hold. */
  private taken = 0;
  private capacity = 0;
  private view = new DataView(new ArrayBuffer(0));
  private pinned: readonly DeviceRange[] | undefined = undefined;

  /** A vector for a call that outlasts its caller. The memory stays mapped until `release`. */
  static pin(ranges: readonly DeviceRange[]): IoVector {
    const vector = (spares.pop() ?? new IoVector()).fill(ranges);
    vector.pinned = ranges;
    for (let i = 0; i < vector.taken; i++) ranges[i]!.window.mapping?.pin();
    return vector;
  }

  /** Takes as many of the ranges as one call can. Neighbours share an entry, which copies faster. */
  fill(ranges: readonly DeviceRange[]): this {
    const count = Math.min(ranges.length, IOV_MAX);
    if (count > this.capacity) {
      this.capacity = Math.min(2 * count, IOV_MAX);
      this.view = new DataView(new ArrayBuffer(this.capacity * IoVec.size));
      this.address = addressOf(new Uint8Array(this.view.buffer));
    }
    const { view } = this;
    let total = 0;
    let at = -IoVec.size;
    let run = 0;
    let end = NaN;
    for (let i = 0; i < count; i++) {
      const { window, offset, length } = ranges[i]!;
      if (offset + length > window.bytes.length) {
        throw new MemoryError('BAD_RANGE', "a range's memory has been removed");
      }
      const base = window.hostAddress + offset;
      if (base !== end || run + length > MAX_RUN) {
        at += IoVec.size;
        run = 0;
        view.setUint32(at + BASE, base >>> 0, true);
        view.setUint32(at + BASE + 4, (base / 2 ** 32) >>> 0, true);
      }
      view.setUint32(at + LENGTH, (run += length), true);
      end = base + length;
      total += length;
    }
    this.taken = count;
    this.count = at / IoVec.size + 1;
    this.length = total;
    return this;
  }

  release(): void {
    for (let i = 0; i < this.taken; i++) this.pinned![i]!.window.mapping?.unpin();
    this.pinned = undefined;
    if (spares.length < SPARE_LIMIT) spares.push(this);
  }
}
