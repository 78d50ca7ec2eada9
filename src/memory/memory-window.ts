import type { Mapping } from '../sys/mapping.js';

/** Node 20 has no buffer over 4 GiB, and offsets under 2^31 stay small integers in V8. */
export const WINDOW_STRIDE = 2 ** 30;
/** Windows overlap by more than the largest ring, so that a ring always lies within one. */
const WINDOW_OVERLAP = 2 ** 20;

/** Up to about 1 GiB of a region, as one buffer. */
export class MemoryWindow {
  readonly buffer: ArrayBuffer;
  readonly bytes: Uint8Array;
  readonly view: DataView;
  readonly length: number;
  readonly guestAddress: number;
  readonly hostAddress: number;

  constructor(
    readonly mapping: Mapping,
    regionAddress: number,
    offset: number,
  ) {
    this.length = Math.min(mapping.size - offset, WINDOW_STRIDE + WINDOW_OVERLAP);
    this.buffer = mapping.buffer(offset, this.length);
    this.bytes = new Uint8Array(this.buffer);
    this.view = new DataView(this.buffer);
    this.guestAddress = regionAddress + offset;
    this.hostAddress = mapping.address + offset;
  }
}
