import { fileSystemKind } from '../../sys/statfs.js';
import { Copied, prepareMappedCopies } from '../../sys/mapped-copy.js';
import { tellsOfCachedPages } from '../../sys/page-cache.js';
import { HotStretch, PAGE_BYTES, STRETCH_BYTES } from './hot-stretch.js';
import type { IoVector } from './io-vector.js';

/** For all of a thread's files. It bounds the mappings at 2 GiB, and their page tables at 4 MiB. */
const SLOTS = 1024;
/** A page is believed to be cached for at most this long after the kernel said so. */
const PERIOD_MS = 2000;
/** A stretch with this many rereads in a period will repay its mapping and its page faults. */
const WORTH_MAPPING = 32;
/** Odd, and far from any multiple of `SLOTS`, so that files start in slots far apart. */
const SLOTS_APART = 633;

const slots = new Array<HotStretch | undefined>(SLOTS).fill(undefined);
let nextFirstSlot = 0;
let resting = false;
let period: NodeJS.Timeout | undefined;

/** Pages are being evicted as we read them, so nothing is believed for a whole period. */
function rest(): void {
  for (const stretch of slots) stretch?.endPeriod();
  resting = true;
  period!.refresh();
}

function endPeriod(): void {
  resting = false;
  for (const stretch of slots) {
    if (stretch !== undefined && stretch.rereads < WORTH_MAPPING) stretch.release();
    else stretch?.endPeriod();
  }
  period = slots.some((stretch) => stretch?.owner) ? period!.refresh() : undefined;
}

/**
 * Serves the parts of a file that are read again and again from a mapping, in half the time of a
 * system call. Touching a page that is not cached would wait for the disk, so this touches only
 * those that the kernel has just said are, and stops if one has been evicted since.
 */
export class HotPages {
  private readonly firstSlot = (nextFirstSlot = (nextFirstSlot + SLOTS_APART) % SLOTS);
  /** Both are unknown until a stretch is worth mapping. */
  private mappable: boolean | undefined = undefined;
  private surveys: boolean | undefined = undefined;
  private noted = false;
  private reshapes = 0;

  constructor(private readonly fd: number) {}

  /** Fills the vector, or says that the kernel must be asked. */
  read(vector: IoVector, position: number): boolean {
    const stretch = this.stretchAt(position);
    const offset = position & (STRETCH_BYTES - 1);
    if (stretch === undefined || vector.length === 0 || !stretch.has(offset, vector.length)) {
      return false;
    }
    if (++stretch.rereads === WORTH_MAPPING && !stretch.isMapped) this.map(stretch);
    if (!stretch.isMapped) return false;
    const copied = stretch.copy(offset, vector);
    if (copied === Copied.Slowly) rest();
    else if (copied === Copied.Not) stretch.release();
    return copied !== Copied.Not;
  }

  prefetch(position: number): void {
    this.stretchAt(position)?.prefetch(position & (STRETCH_BYTES - 1));
  }

  /** A read has found these bytes in the page cache. */
  note(position: number, length: number): void {
    if (this.mappable === false || length < PAGE_BYTES || resting || this.reshapes > 0) return;
    const index = Math.floor(position / STRETCH_BYTES);
    const stretch = (slots[this.slotOf(index)] ??= new HotStretch(this, index));
    if (stretch.owner !== this || stretch.index !== index) {
      if (stretch.isMapped) return;
      stretch.endPeriod();
      stretch.owner = this;
      stretch.index = index;
    }
    stretch.note(position & (STRETCH_BYTES - 1), length);
    if (stretch.isMapped && this.surveys) stretch.survey();
    this.noted = true;
    period ??= setTimeout(endPeriod, PERIOD_MS).unref();
  }

  /** Keeps off the mappings during a call that takes pages out of the cache. */
  async avoidDuring(call: () => Promise<unknown>): Promise<void> {
    this.reshapes++;
    this.forget();
    await call().finally(() => this.reshapes--);
  }

  /** Unmaps all of the file. */
  forget(): void {
    if (!this.noted) return;
    this.noted = false;
    for (const stretch of slots) if (stretch?.owner === this) stretch.release();
  }

  private slotOf(index: number): number {
    return (this.firstSlot + index) & (SLOTS - 1);
  }

  private stretchAt(position: number): HotStretch | undefined {
    const index = Math.floor(position / STRETCH_BYTES);
    const stretch = slots[this.slotOf(index)];
    return stretch?.owner === this && stretch.index === index ? stretch : undefined;
  }

  private map(stretch: HotStretch): void {
    this.mappable ??= fileSystemKind(this.fd) === 'disk';
    this.mappable &&= prepareMappedCopies() === PAGE_BYTES;
    if (!this.mappable) return;
    try {
      stretch.map(this.fd);
      if ((this.surveys ??= tellsOfCachedPages(this.fd))) stretch.survey();
    } catch {
      // With no address space to spare, system calls do the same work.
      this.mappable = false;
    }
  }
}
