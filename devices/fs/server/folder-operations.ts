// Requests about open folders. An offset is an index into the listing that the handle holds.
import { type FolderEntry, pathToBytes } from 'belltrap';
import { type Attributes, FileType, typeOf } from '../file-system.js';
import { fail } from '../fs-error.js';
import * as protocol from '../protocol.js';
import { release } from './file-operations.js';
import type { Handle } from './handles.js';
import { isKeptPath } from './kept-files.js';
import type { Node } from './nodes.js';
import type { Operation, Operations } from './operation.js';
import { isName } from './request.js';
import type { Session } from './session.js';

const { Dirent, EntryOut, Opcode, OpenOut, UNKNOWN_INO } = protocol;

/** The most that one reply lists. The guest asks again for the rest. */
const MAX_REPLY_BYTES = 2 ** 16;
const TYPE_SHIFT = 12;

function folderOf(session: Session, id: number): Handle {
  const handle = session.handles.get(id);
  return handle.file ? fail('ENOTDIR') : handle;
}

async function list(session: Session, folder: Node): Promise<FolderEntry[]> {
  const dot = (name: string, { ino }: Node): FolderEntry => {
    return { name, mode: FileType.Folder, ino: ino ?? UNKNOWN_INO };
  };
  const listing = [dot('.', folder), dot('..', folder.names[0]?.folder ?? folder)];
  const path = await session.checkedPath(folder);
  for (const given of await session.fs.list(path)) {
    const entry = typeof given === 'string' ? { name: given, mode: 0, ino: UNKNOWN_INO } : given;
    if (!isName(entry.name)) throw new Error(`list gave '${entry.name}', which is no file's name`);
    if (path !== '/' || !isKeptPath(`/${entry.name}`)) listing.push(entry);
  }
  return listing;
}

interface Placed {
  readonly entry: FolderEntry;
  readonly name: Buffer;
  /** Where its record starts in the reply. */
  readonly at: number;
}

/** Lays out the entries from `first` on that fit in `room`, each after `prefix` bytes. */
function layOut(
  listing: readonly FolderEntry[],
  first: number,
  room: number,
  prefix: number,
): { records: Placed[]; length: number } {
  const records: Placed[] = [];
  let length = 0;
  for (let entry; (entry = listing[first + records.length]);) {
    const name = pathToBytes(entry.name);
    const end = length + prefix + Math.ceil((Dirent.size + name.length) / 8) * 8;
    // An empty reply would mean the end of the folder.
    if (end > room) return records.length > 0 ? { records, length } : fail('EINVAL');
    records.push({ entry, name, at: length });
    length = end;
  }
  return { records, length };
}

/** An entry may go without attributes. The guest then looks it up, and meets any error itself. */
async function statIfAble(
  session: Session,
  folder: Node,
  name: string,
): Promise<Attributes | undefined> {
  try {
    return isName(name) ? await session.fs.stat(folder.pathOf(name)) : undefined;
  } catch {
    return undefined;
  }
}

/** With `plus`, each entry is looked up too. */
function reading(plus: boolean): Operation {
  const prefix = plus ? EntryOut.size : 0;
  return {
    lock: 'shared',
    room: 0,
    async run(request, session) {
      const { handle: id, offset, size } = request.value(protocol.TransferIn);
      if (size > request.reply.remainingBytes) fail('EINVAL');
      const handle = folderOf(session, id);
      const folder = handle.node;
      let { listing } = handle;
      // Going back to the start shows the folder as it is now, as rewinddir(3) promises.
      if (offset === 0 || !listing) {
        listing = await list(session, folder);
        session.handles.setListing(handle, listing);
      }
      const { records, length } = layOut(listing, offset, Math.min(size, MAX_REPLY_BYTES), prefix);
      const found = await Promise.all(
        plus ? records.map(({ entry }) => statIfAble(session, folder, entry.name)) : [],
      );
      const bytes = Buffer.alloc(length);
      records.forEach(({ entry, name, at }, i) => {
        const attributes = found[i];
        const node = attributes && session.nodes.lookedUp(folder, entry.name, attributes);
        if (node) EntryOut.write(bytes, at, session.entry(node, attributes));
        Dirent.write(bytes, at + prefix, {
          ino: node ? (node.ino ?? node.id) : entry.ino,
          next: offset + i + 1,
          nameLength: name.length,
          type: typeOf((attributes ?? entry).mode) >> TYPE_SHIFT,
        });
        bytes.set(name, at + prefix + Dirent.size);
      });
      request.reply.writeAll(bytes);
    },
  };
}

export const folderOperations: Operations = {
  [Opcode.OpenDir]: {
    lock: 'shared',
    room: OpenOut.size,
    async run({ header, reply }, session) {
      const node = session.nodes.get(header.node);
      if (node.type !== FileType.Folder) fail('ENOTDIR');
      // Linux recovers from ESTALE here, but not once it has begun to read.
      await session.statByName(node);
      const { id } = session.handles.add({ node, write: false });
      reply.writeValue(OpenOut, { handle: id, flags: session.cache.folderFlags });
    },
  },

  [Opcode.ReadDir]: reading(false),
  [Opcode.ReadDirPlus]: reading(true),

  [Opcode.FsyncDir]: {
    lock: 'shared',
    room: 0,
    run(request, session) {
      const { node } = folderOf(session, request.value(protocol.FsyncIn).handle);
      return session.fs.sync?.(node.path);
    },
  },

  [Opcode.ReleaseDir]: release,
};
