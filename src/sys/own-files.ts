// Files that a device makes and may want gone again, though by then it is confined.
import { unlinkSync } from 'node:fs';

/** Whoever confines the process reads `paths`, and supplies another way to `remove`. */
export const ownFiles = { paths: new Set<string>(), remove: unlinkSync as (path: string) => void };

/**
 * Removes a socket file, or one of `ownFiles`, if it can. A confined process cannot remove its
 * sockets: they go when it ends.
 */
export function removeOwnFile(path: string): void {
  ownFiles.paths.delete(path);
  try {
    ownFiles.remove(path);
  } catch {
    // Nothing depends on it: a stale socket is replaced.
  }
}
