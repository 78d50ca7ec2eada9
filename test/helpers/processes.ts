import { readdirSync, readFileSync } from 'node:fs';
import { openDescriptors } from '../../src/sys/proc.js';

function readProc(path) {
  try {
    return readFileSync(`/proc/${path}`, 'latin1');
  } catch {
    return '';
  }
}

/** A zombie has ended, whoever has yet to collect it. */
export const isRunning = (pid) => /\) [^ZX]/.test(readProc(`${pid}/stat`));

/** The children of a process whose command line matches. */
export function childrenOf(pid, pattern = /./) {
  const pids = readdirSync('/proc').filter((name) => /^\d+$/.test(name));
  const isChild = (each) => readProc(`${each}/stat`).match(/\) . (\d+)/)?.[1] === `${pid}`;
  return pids
    .filter((each) => isChild(each) && pattern.test(readProc(`${each}/cmdline`)))
    .map(Number);
}

/** What each of a process's descriptors is open on, past standard error. */
export const descriptorTargets = (pid) => [...openDescriptors(pid).values()];

/**
 * Gives a function that lists the descriptors opened since, and still open. A count would be
 * thrown by those of an earlier test, which may still be closing.
 */
export function followDescriptors() {
  const before = openDescriptors();
  return () => [...openDescriptors()].filter(([fd, target]) => before.get(fd) !== target);
}
