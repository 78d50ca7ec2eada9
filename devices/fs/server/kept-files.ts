// A file that is removed while it is open gets a hidden second name until it is closed, as under
// NFS. Only a name lets another process open it again, after a live replacement or a snapshot.
import { randomBytes } from 'node:crypto';
import type { FileSystem } from '../file-system.js';
import type { Node } from './nodes.js';

const PREFIX = '/.belltrap-removed-';
const KEPT_PATH = /^\/\.belltrap-removed-[\da-f]{32}$/;

export function isKeptPath(path: string): boolean {
  return path.length === PREFIX.length + 32 && KEPT_PATH.test(path);
}

/** Keeping is a favour: where it fails, the file lives on in its handles alone. */
async function succeeds(work: () => unknown): Promise<boolean> {
  try {
    await work();
    return true;
  } catch {
    return false;
  }
}

/** Runs `removal`, which takes a name from `node`, and keeps the file if it is open. */
export async function keepWhile(
  fs: FileSystem,
  node: Node | undefined,
  removal: () => Promise<void>,
): Promise<void> {
  const needed = node?.handles?.size && node.names.length === 1 && node.keptAt === undefined;
  if (!needed || !fs.link || !fs.remove) return removal();
  const path = PREFIX + randomBytes(16).toString('hex');
  if (await succeeds(() => fs.link?.(node.path, path))) node.keptAt = path;
  try {
    await removal();
  } finally {
    if (node.names.length > 0 || !node.handles?.size) await discardKept(fs, node);
  }
}

export async function discardKept(fs: FileSystem, node: Node): Promise<void> {
  const path = node.keptAt;
  node.keptAt = undefined;
  if (path !== undefined) await succeeds(() => fs.remove?.(path, false));
}

/** Removes what a process that was killed has left. */
export async function sweepKept(fs: FileSystem): Promise<void> {
  if (!fs.link) return;
  await succeeds(async () => {
    for (const entry of await fs.list('/')) {
      const path = `/${typeof entry === 'string' ? entry : entry.name}`;
      if (isKeptPath(path)) await succeeds(() => fs.remove?.(path, false));
    }
  });
}
