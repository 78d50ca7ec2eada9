import { randomInt } from 'node:crypto';

/**
 * Numbers for nodes and handles. Each process starts somewhere else below 2^52, so a number that
 * the guest had from a process that died is unknown here, rather than some other file's.
 */
export function idSource(): () => number {
  let last = randomInt(1, 2 ** 47) * 2 ** 5;
  return () => ++last;
}
