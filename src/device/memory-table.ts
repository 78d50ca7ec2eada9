import { fstatSync } from 'node:fs';
import { DirtyLog } from '../memory/dirty-log.js';
import { GuestMemory } from '../memory/guest-memory.js';
import { MemoryRegion, type RegionConfig } from '../memory/memory-region.js';

/** The same for two descriptors of the same pages. */
function identityOf({ guestAddress, size, fd, fileOffset = 0 }: RegionConfig): string {
  const file = fd === undefined ? undefined : fstatSync(fd, { bigint: true });
  return [guestAddress, size, fileOffset, file?.dev, file?.ino].join();
}

/** A change to a `MemoryTable` that is known to be possible. */
export interface MemoryChange {
  /** Requests in flight may point into what it removes. */
  readonly removes: boolean;
  apply(): void;
}

/** A device process's view of guest memory, kept in step with the monitor's. */
export class MemoryTable {
  readonly memory = new GuestMemory();
  /** The guest address of each region, by its identity. */
  private mapped = new Map<string, number>();
  private log: MemoryRegion | undefined;

  /** Checks a whole new list of regions. Those that stay keep their mappings and their views. */
  plan(regions: readonly RegionConfig[]): MemoryChange {
    new GuestMemory(regions)[Symbol.dispose]();
    const wanted = new Map(regions.map((region) => [identityOf(region), region]));
    const gone = [...this.mapped].filter(([identity]) => !wanted.has(identity));
    return {
      removes: gone.length > 0,
      apply: () => {
        for (const [, address] of gone) this.remove(address);
        for (const [identity, region] of wanted) if (!this.mapped.has(identity)) this.add(region);
      },
    };
  }

  add(region: RegionConfig): void {
    this.memory.addRegion(region);
    this.mapped.set(identityOf(region), region.guestAddress);
  }

  remove(guestAddress: number): void {
    this.memory.removeRegion(guestAddress);
    this.mapped = new Map([...this.mapped].filter(([, address]) => address !== guestAddress));
  }

  /** Marks the pages that the device writes in this part of a file, or stops doing so. */
  setDirtyLog(file?: { fd: number; size: number; fileOffset?: number }): void {
    const log = file && new MemoryRegion({ ...file, guestAddress: 0 });
    this.memory.dirtyLog = log && new DirtyLog(new Uint8Array(log.mapping.buffer()));
    this.log?.mapping[Symbol.dispose]();
    this.log = log;
  }

  clear(): void {
    this.plan([]).apply();
    this.setDirtyLog();
  }
}
