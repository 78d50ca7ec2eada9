import { getHeapSpaceStatistics, setFlagsFromString } from 'node:v8';
import { MiB } from '../base/size.js';

/** Both halves of V8's young generation. A larger one leaves the CPU's cache, and gains nothing. */
const YOUNG_BYTES = 8 * MiB;
const LOOK_EVERY_MS = 1000;

/**
 * Suits V8 to a process with one hot path and only short-lived garbage. Call it once all code is loaded: V8 refuses
 * a code cache that was made under other flags.
 */
export function tuneV8(): void {
  // Little survives a collection, so waking other threads costs more than they save.
  setFlagsFromString('--no-parallel-scavenge');
  // A request passes through many small functions, and those that are inlined allocate less.
  setFlagsFromString('--max-inlined-bytecode-size-cumulative=2500');
  // V8 goes on doubling the young generation under a steady load, and takes a limit only from its
  // command line. It also shrinks it when idle, so growth cannot simply be turned off.
  let growth = 2;
  setInterval(() => {
    const young = getHeapSpaceStatistics().find((space) => space.space_name === 'new_space');
    const wanted = (young?.space_size ?? 0) >= YOUNG_BYTES ? 1 : 2;
    if (wanted !== growth) setFlagsFromString(`--semi-space-growth-factor=${(growth = wanted)}`);
  }, LOOK_EVERY_MS).unref();
}
