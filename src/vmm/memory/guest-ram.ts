import { closeSync } from 'node:fs';
import { GuestMemory } from '../../memory/guest-memory.js';
import { duplicate } from '../../sys/fd.js';
import { cannotShrink, createMemfd } from '../../sys/memfd.js';
import type { SharedRegion } from '../../transport/device-link.js';
import type { BusRange } from '../bus/bus.js';
import { checkSaved } from '../errors.js';

/** A guest's RAM: one sealed memory file, mapped here and offered to every device process. */
export class GuestRam implements Disposable {
  readonly memory: GuestMemory;
  readonly regions: readonly SharedRegion[];
  readonly fd: number;

  /** `shared` is the file of another monitor's guest. It stays the caller's to close. */
  constructor(ranges: readonly BusRange[], shared?: number) {
    const total = (some: readonly BusRange[]): number => some.reduce((n, r) => n + r.size, 0);
    if (shared !== undefined) checkSaved(cannotShrink(shared), 'its memory is no sealed file');
    const fd =
      shared === undefined ? createMemfd('belltrap-guest', total(ranges)) : duplicate(shared);
    this.fd = fd;
    this.regions = ranges.map(({ base, size }, i) => {
      return { guestAddress: base, size, fd, fileOffset: total(ranges.slice(0, i)) };
    });
    try {
      this.memory = new GuestMemory(this.regions);
    } catch (error) {
      closeSync(fd);
      throw error;
    }
  }

  [Symbol.dispose](): void {
    this.memory[Symbol.dispose]();
    closeSync(this.fd);
  }
}
