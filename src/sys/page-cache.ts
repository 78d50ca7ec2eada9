// Asking the kernel which pages of a mapped file are in its cache.
import { Mapping } from './mapping.js';
import { rawSyscall } from './syscall.js';

const mincore = rawSyscall('mincore');
/** No file that is read is this long. */
const BEYOND_ANY_END = 2 ** 52;

/** Sets the lowest bit of a byte for each page that is cached. False if the kernel cannot say. */
export function findCachedPages({ address, size }: Mapping, pages: Uint8Array): boolean {
  return mincore(address, size, pages) === 0;
}

/** Of a file that we neither own nor could write, the kernel says that every page is cached. */
export function tellsOfCachedPages(fd: number): boolean {
  const page = new Uint8Array(1);
  using nothing = Mapping.readOnly(fd, BEYOND_ANY_END, 1);
  return findCachedPages(nothing, page) && (page[0]! & 1) === 0;
}
