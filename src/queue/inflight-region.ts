import { MemoryRegion } from '../memory/memory-region.js';
import { InflightLog } from './inflight-log.js';

/** The bytes that the in-flight region of a device with these queues takes. */
export function inflightSize(queues: readonly { readonly maxSize: number }[]): number {
  return queues.reduce((total, { maxSize }) => total + InflightLog.byteLength(maxSize), 0);
}

/** A memory file with one `InflightLog` after another, in the order of the queues. */
export class InflightRegion implements Disposable {
  readonly logs: readonly InflightLog[];
  private readonly region: MemoryRegion;

  /** `fd` stays the caller's to close. */
  constructor(fd: number, queues: readonly { readonly maxSize: number }[], fileOffset = 0) {
    this.region = new MemoryRegion({ guestAddress: 0, size: inflightSize(queues), fd, fileOffset });
    const bytes = new Uint8Array(this.region.mapping.buffer());
    let end = 0;
    this.logs = queues.map(({ maxSize }) => {
      return new InflightLog(bytes.subarray(end, (end += InflightLog.byteLength(maxSize))));
    });
  }

  [Symbol.dispose](): void {
    this.region.mapping[Symbol.dispose]();
  }
}
