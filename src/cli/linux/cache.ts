import { closeSync, existsSync, mkdirSync, openSync, renameSync, rmSync } from 'node:fs';
import { homedir } from 'node:os';
import { isAbsolute, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { check, errno, rawSyscall } from '../../sys/syscall.js';

const flock = rawSyscall('flock');
const [LOCK_EX, LOCK_NB] = [2, 4];
const LOCK_POLL_MS = 100;

/** Where downloads are kept. Deleting it is always safe. */
export function cacheFolder(): string {
  const base = process.env.XDG_CACHE_HOME ?? '';
  return join(isAbsolute(base) ? base : join(homedir(), '.cache'), 'belltrap');
}

/**
 * The path of a cache entry. If it is missing, `make` creates it at `draft`; it appears whole or
 * not at all, and callers in other processes wait for it.
 */
export async function cached(
  name: string,
  make: (draft: string) => Promise<void>,
): Promise<string> {
  const path = join(cacheFolder(), name);
  if (existsSync(path)) return path;
  mkdirSync(cacheFolder(), { recursive: true });
  const lock = openSync(`${path}.lock`, 'w');
  try {
    let locked;
    while ((locked = flock(lock, LOCK_EX | LOCK_NB)) === -errno.EAGAIN) await sleep(LOCK_POLL_MS);
    check(locked, 'flock');
    if (existsSync(path)) return path;
    const draft = `${path}.draft`;
    rmSync(draft, { recursive: true, force: true });
    await make(draft);
    renameSync(draft, path);
    return path;
  } finally {
    closeSync(lock);
  }
}
