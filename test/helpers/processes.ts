import { readdirSync, readFileSync } from 'node:fs';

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
