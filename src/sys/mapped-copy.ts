// Copying out of a mapped file, where a page that has gone is a failure and not a SIGBUS.
import { addon } from './addon.js';

const native = addon as {
  mappedCopyPrepare(): number;
  mappedCopy(order: Float64Array): () => void;
};

/** `struct order` in native/mapped-copy.c. */
const [SOURCE, VECTOR, COUNT, WITNESS, UPCOMING, OUTCOME] = [0, 1, 2, 3, 4, 5];
const order = new Float64Array(OUTCOME + 1);
const copy = native.mappedCopy(order);

/** `Slowly`: this copy, or one in the last few milliseconds, has waited for a disk. */
export const Copied = { AtOnce: 0, Slowly: 1, Not: 2 } as const;

/** Call it for each new mapping. Gives the size of the host's pages. */
export function prepareMappedCopies(): number {
  return native.mappedCopyPrepare();
}

/**
 * Fills `count` entries of an iovec array from the address `source`, and then reads the byte at
 * `witness`. Gives a `Copied`: `Not` if any of that lay in a page past the end of its file.
 */
export function copyMapped(source: number, vector: number, count: number, witness: number): number {
  order[SOURCE] = source;
  order[VECTOR] = vector;
  order[COUNT] = count;
  order[WITNESS] = witness;
  copy();
  order[UPCOMING] = 0;
  return order[OUTCOME]!;
}

/** Has the CPU start to load from an address during the next copy. Any address will do. */
export function prefetchMapped(address: number): void {
  order[UPCOMING] = address;
}
