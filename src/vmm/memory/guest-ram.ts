import { closeSync } from 'node:fs';
import { GuestMemory } from '../../memory/guest-memory.js';
import { createMemfd } from '../../sys/memfd.js';
import type { SharedRegion } from '../../transport/device-link.js';
import type { BusRange } from '../bus/bus.js';

/** A guest's RAM: one sealed memory file, mapped here and offered to every device process. */
export class GuestRam implements Disposable {
  readonly memory: GuestMemory;
  readonly regions: readonly SharedRegion[];
  private readonly fd: number;

  constructor(ranges: readonly BusRange[]) {
    const total = (some: readonly BusRange[]): number => some.reduce((n, r) => n + r.size, 0);
    const fd = (this.fd = createMemfd('belltrap-guest', total(ranges)));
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
