// Requests that read and change what is known about one file.
import { type FileChanges, pathToBytes } from 'belltrap';
import { type Attributes, FileType, type OpenFile, PERMISSIONS } from '../file-system.js';
import { fail } from '../fs-error.js';
import { AttrOut, Opcode, SetAttrFlag as Flag, SetAttrIn } from '../protocol.js';
import type { Node } from './nodes.js';
import { after, type Operations } from './operation.js';
import type { Request } from './request.js';
import type { Session } from './session.js';

function replyWith(request: Request, session: Session, node: Node, attributes: Attributes): void {
  const attr = session.attr(node, attributes);
  request.reply.writeValue(AttrOut, { attrSeconds: session.cache.seconds, attr });
}

function timeOf(seconds: bigint, nanoseconds: number, now: number): FileChanges['mtime'] {
  if (now) return 'now';
  const fits = Number.isSafeInteger(Number(seconds)) && nanoseconds < 1e9;
  return fits ? { seconds: Number(seconds), nanoseconds } : fail('EINVAL');
}

function changesOf(given: ReturnType<typeof SetAttrIn.read>): FileChanges {
  const { valid, mode, uid, gid, atime, mtime, atimeNs, mtimeNs } = given;
  return {
    ...(valid & Flag.Mode && { mode: mode & PERMISSIONS }),
    ...(valid & Flag.Uid && { uid }),
    ...(valid & Flag.Gid && { gid }),
    ...(valid & Flag.Atime && { atime: timeOf(atime, atimeNs, valid & Flag.AtimeNow) }),
    ...(valid & Flag.Mtime && { mtime: timeOf(mtime, mtimeNs, valid & Flag.MtimeNow) }),
  };
}

async function truncate(session: Session, node: Node, size: number): Promise<void> {
  const apply = async (file: OpenFile): Promise<void> =>
    file.truncate ? file.truncate(size) : session.unsupported();
  const open = [...(node.handles ?? [])].find(({ write }) => write)?.file;
  if (open) return apply(open);
  const { file } = await session.openFile(node, true);
  try {
    await apply(file);
  } finally {
    await file.close?.();
  }
}

async function update(session: Session, node: Node, changes: FileChanges): Promise<void> {
  const { fs } = session;
  const [handle] = node.handles ?? [];
  if (handle?.file?.update) return handle.file.update(changes);
  return fs.update ? fs.update(await session.checkedPath(node), changes) : session.unsupported();
}

export const attributeOperations: Operations = {
  [Opcode.GetAttr]: {
    lock: 'shared',
    room: AttrOut.size,
    run(request, session) {
      const node = session.nodes.get(request.header.node);
      return after(session.stat(node), (found) => replyWith(request, session, node, found));
    },
  },

  [Opcode.SetAttr]: {
    lock: 'shared',
    room: AttrOut.size,
    async run(request, session) {
      const given = request.value(SetAttrIn);
      const changes = changesOf(given);
      const node = session.nodes.get(request.header.node);
      if (node.type === FileType.Link && changes.mode !== undefined) fail('ENOTSUP');
      const truncates = (given.valid & Flag.Size) !== 0;
      if (truncates) await truncate(session, node, given.size);
      // A truncation sets the time itself, which also works in a file that is another user's.
      const kinds = Object.keys(changes).length;
      const done = kinds === 0 || (truncates && kinds === 1 && changes.mtime === 'now');
      if (!done) await update(session, node, changes);
      replyWith(request, session, node, await session.stat(node));
    },
  },

  [Opcode.ReadLink]: {
    lock: 'shared',
    room: 0,
    async run({ header, reply }, session) {
      const { fs } = session;
      const node = session.nodes.get(header.node);
      if (node.type !== FileType.Link || !fs.readLink) fail('EINVAL');
      const target = pathToBytes(await fs.readLink(await session.checkedPath(node)));
      if (target.length > reply.remainingBytes) fail('ENAMETOOLONG');
      reply.writeAll(target);
    },
  },
};
