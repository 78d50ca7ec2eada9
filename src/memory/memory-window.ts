import type { Mapping } from '../sys/mapping.js';
import { addressOf } from '../sys/syscall.js';

/** Node 20 has no buffer over 4 GiB, and offsets under 2^31 stay small integers in V8. */
export const WINDOW_STRIDE = 2 ** 30;
/** Windows overlap by more than the largest ring, so that a ring always lies within one. */
export const WINDOW_OVERLAP = 2 ** 20;

/** Up to about 1 GiB of a region, as one buffer. `bytes` is empty once the region is removed. */
export class MemoryWindow {
  readonly bytes: Uint8Array;
  readonly view: DataView;
  readonly length: number;
  readonly hostAddress: number;

  constructor(
    readonly buffer: ArrayBuffer,
    readonly guestAddress: number,
    readonly mapping: Mapping | undefined,
  ) {
    this.bytes = new Uint8Array(buffer);
    this.view = new DataView(buffer);
    this.length = buffer.byteLength;
    this.hostAddress = addressOf(this.bytes);
  }
}
