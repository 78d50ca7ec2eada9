// A folder in memory as JSON: a flat list of inodes, so that no depth can overflow the stack.
import { formatSize } from 'belltrap';
import * as v from 'valibot';
import { PAGE_BYTES } from '../protocol.js';
import { bytes, count, name, saveBytes } from '../saved.js';
import { Inode, RECORD_BYTES, Space } from './inode.js';

/** A saved state travels as one message of at most 64 MiB, and base64 adds a third. */
const MAX_SAVED_BYTES = 40 * 2 ** 20;

export interface Tree {
  readonly space: Space;
  readonly root: Inode;
  lastIno: number;
}

const Time = v.object({ seconds: v.pipe(v.number(), v.safeInteger()), nanoseconds: count });
const SavedInode = v.object({
  ino: count,
  mode: count,
  size: count,
  uid: count,
  gid: count,
  atime: Time,
  mtime: Time,
  ctime: Time,
  pages: v.array(v.tuple([count, v.pipe(bytes, v.length(PAGE_BYTES))])),
  entries: v.array(v.tuple([name, count])),
});
/** The root comes first. */
const SavedTree = v.object({ lastIno: count, inodes: v.pipe(v.array(SavedInode), v.nonEmpty()) });

export function saveTree({ space, root, lastIno }: Tree): v.InferInput<typeof SavedTree> {
  if (space.used > MAX_SAVED_BYTES) {
    const [used, limit] = [formatSize(space.used), formatSize(MAX_SAVED_BYTES)];
    throw new Error(`a folder in memory can be saved up to ${limit}, and this one holds ${used}`);
  }
  const all = new Set([root]);
  for (const { entries } of all) for (const inode of entries?.values() ?? []) all.add(inode);
  const inodes = Array.from(all, (inode): v.InferInput<typeof SavedInode> => {
    const { ino, mode, size, uid, gid, atime, mtime, ctime } = inode;
    return {
      ...{ ino, mode, size, uid, gid, atime, mtime, ctime },
      pages: Array.from(inode.pages, ([index, page]) => [index, saveBytes(page)]),
      entries: Array.from(inode.entries ?? [], ([name, child]) => [name, child.ino]),
    };
  });
  return { lastIno, inodes };
}

export function restoreTree(data: unknown, size: number): Tree {
  const { lastIno, inodes } = v.parse(SavedTree, data);
  const space = new Space(size);
  const byIno = new Map<number, Inode>();
  for (const { ino, mode, uid, gid, pages, size, atime, mtime, ctime } of inodes) {
    const inode = new Inode(space, ino, mode, { uid, gid });
    for (const [index, page] of pages) inode.pages.set(index, page);
    space.used += inode.pages.size * PAGE_BYTES;
    byIno.set(ino, Object.assign(inode, { size, atime, mtime, ctime }));
  }
  const root = byIno.get(inodes[0]!.ino)!;
  root.nlink = 1;
  for (const { ino, entries } of inodes) {
    for (const [name, childIno] of entries) {
      const [folder, child] = [byIno.get(ino)?.entries, byIno.get(childIno)];
      if (!folder || !child || (child.entries && child.nlink > 0)) {
        throw new Error('its folders do not make a tree');
      }
      folder.set(name, child);
      child.nlink++;
      space.used += RECORD_BYTES;
    }
  }
  if (space.used > size) throw new Error(`its files need more than ${formatSize(size)}`);
  return { space, root, lastIno };
}
