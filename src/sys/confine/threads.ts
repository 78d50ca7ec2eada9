import { addon } from '../addon.js';
import { check, cString } from '../syscall.js';
import type { LandlockRuleset } from './landlock.js';

const native = addon as {
  restrictThreads(ruleset: number): number;
  eraseVariable(name: Uint8Array): number;
};

/** Gives every thread no new privileges, no capabilities, and the ruleset if there is one. */
export function restrictThreads(ruleset: LandlockRuleset | undefined): void {
  check(native.restrictThreads(ruleset?.fd ?? -1), 'restricting the threads');
}

/** Removes a variable from the environment, and its value from memory. */
export function eraseVariable(name: string): void {
  native.eraseVariable(cString(name));
}
