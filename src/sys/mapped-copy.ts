// Copying out of a mapped file, where a page that has gone is a failure and not a SIGBUS.
import { addon } from './addon.js';

const native = addon as {
  mappedCopyPrepare(): number;
  mappedCopy(order: Float64Array): () => void;
};

/** `struct order` in native/mapped-copy.c. */
const [SOURCE, VECTOR, COUNT, WITNESS, UPCOMING, FAILED] = [0, 1, 2, 3, 4, 5];
const order = new Float64Array(FAILED + 1);
const copy = native.mappedCopy(order);

/** Must come before any copy. Gives the size of the host's pages. */
export function prepareMappedCopies(): number {
  return native.mappedCopyPrepare();
}

/**
 * Fills `count` entries of an iovec array from the address `source`, and then reads the byte at
 * `witness`. False if any of that lay in a page past the end of its file.
 */
export function copyMapped(
  source: number,
  vector: number,
  count: number,
  witness: number,
): boolean {
  order[SOURCE] = source;
  order[VECTOR] = vector;
  order[COUNT] = count;
  order[WITNESS] = witness;
  order[FAILED] = 0;
  copy();
  order[UPCOMING] = 0;
  return order[FAILED] === 0;
}

/** Has the CPU start to load from an address during the next copy. Any address will do. */
export function prefetchMapped(address: number): void {
  order[UPCOMING] = address;
}
