import { fstatSync } from 'node:fs';
import { reasonOf } from '../base/errors.js';
import { hex } from '../base/size.js';
import { Mapping } from '../sys/mapping.js';
import { MemoryError } from './errors.js';
import { MemoryWindow, WINDOW_OVERLAP, WINDOW_STRIDE } from './memory-window.js';

export const PAGE_SIZE = 4096;

/** Where a piece of guest memory is, and what backs it. */
export interface RegionConfig {
  readonly guestAddress: number;
  readonly size: number;
  /** The file to share. It stays the caller's to close. Without one the memory is private. */
  readonly fd?: number;
  readonly fileOffset?: number;
}

export function describeRegion({ guestAddress, size }: RegionConfig): string {
  return `the memory region of ${hex(size)} bytes at ${hex(guestAddress)}`;
}

function map(config: RegionConfig): Mapping {
  const { guestAddress, size, fd, fileOffset = 0 } = config;
  const refuse = (why: string): MemoryError =>
    new MemoryError('BAD_REGION', `${describeRegion(config)} ${why}`);
  const numbers = [guestAddress, size, fileOffset, guestAddress + size, fileOffset + size];
  if (size === 0 || !numbers.every((value) => Number.isSafeInteger(value) && value >= 0)) {
    throw refuse('is empty or reaches past 2^53');
  }
  if (guestAddress % PAGE_SIZE !== 0 || fileOffset % PAGE_SIZE !== 0) {
    throw refuse('does not start on a page');
  }
  // Touching a page past the end of its file would kill the process with SIGBUS.
  const stats = fd === undefined ? undefined : fstatSync(fd);
  if (stats?.isFile() && fileOffset + size > stats.size) throw refuse('is larger than its file');
  try {
    return fd === undefined ? Mapping.anonymous(size) : Mapping.shared(fd, fileOffset, size);
  } catch (error) {
    throw refuse(`cannot be mapped: ${reasonOf(error)}`);
  }
}

/** One mapped piece of guest memory. */
export class MemoryRegion {
  readonly guestAddress: number;
  readonly size: number;
  /** @internal */
  readonly mapping: Mapping;
  private readonly windows: (MemoryWindow | undefined)[] = [];

  /** @internal */
  constructor(config: RegionConfig) {
    this.mapping = map(config);
    this.guestAddress = config.guestAddress;
    this.size = config.size;
  }

  /** Where the region is mapped in this process. */
  get hostAddress(): number {
    return this.mapping.address;
  }

  /** @internal The window in which `address`, which is in this region, has the most room. */
  windowAt(address: number): MemoryWindow {
    const index = Math.floor((address - this.guestAddress) / WINDOW_STRIDE);
    return (this.windows[index] ??= this.openWindow(index * WINDOW_STRIDE));
  }

  private openWindow(offset: number): MemoryWindow {
    const length = Math.min(this.size - offset, WINDOW_STRIDE + WINDOW_OVERLAP);
    const buffer = this.mapping.buffer(offset, length);
    return new MemoryWindow(buffer, this.guestAddress + offset, this.mapping);
  }
}
