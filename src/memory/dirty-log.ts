import { PAGE_SIZE } from './memory-region.js';

/** A bit for each guest page that a device wrote, in memory shared with whoever migrates it. */
export class DirtyLog {
  /** Where else to log a write that starts at a given address: vhost-user moves a used ring's. */
  readonly aliases = new Map<number, number>();

  constructor(private readonly bits: Uint8Array) {}

  /** Call after the write: the reader clears a bit and then copies the page. */
  mark(guestAddress: number, length: number): void {
    if (length === 0) return;
    const alias = this.aliases.get(guestAddress);
    if (alias !== undefined) this.set(alias, length);
    this.set(guestAddress, length);
  }

  private set(guestAddress: number, length: number): void {
    const end = Math.min(Math.ceil((guestAddress + length) / PAGE_SIZE), this.bits.length * 8);
    for (let page = Math.floor(guestAddress / PAGE_SIZE); page < end; page++) {
      Atomics.or(this.bits, Math.floor(page / 8), 1 << (page % 8));
    }
  }
}
