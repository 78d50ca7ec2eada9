// Requests that find, make, move and remove names.
import {
  type Awaitable,
  FileType,
  type Owner,
  PERMISSIONS,
  RenameFlag,
  typeOf,
} from '../file-system.js';
import { errno, errnoOf, fail } from '../fs-error.js';
import * as protocol from '../protocol.js';
import { openReply, wantsWrite } from './file-operations.js';
import { isKeptPath, keepWhile } from './kept-files.js';
import type { Node } from './nodes.js';
import { after, type Operation, type Operations } from './operation.js';
import type { Request } from './request.js';
import type { Session } from './session.js';

const { EntryOut, Opcode, OpenOut } = protocol;

const NODE_TYPES: readonly number[] = [FileType.File, FileType.Pipe, FileType.Socket];

/** A name that is about to change, in a folder that is still where the guest thinks it is. */
interface Place {
  readonly folder: Node;
  readonly name: string;
  readonly path: string;
}

async function placeOf(session: Session, folderId: number, name: string): Promise<Place> {
  const folder = session.nodes.get(folderId);
  const path = folder.pathOf(name);
  if (isKeptPath(path)) fail('EPERM');
  await session.statByName(folder);
  return { folder, name, path };
}

/** Has `make` make the file called `name`, and gives its node and the entry for the reply. */
async function makeEntry(
  { header }: Request,
  session: Session,
  name: string,
  make: (path: string, owner: Owner) => Awaitable<void>,
): Promise<{ node: Node; entry: ReturnType<Session['entry']> }> {
  const { folder, path } = await placeOf(session, header.node, name);
  await make(path, { uid: header.uid, gid: header.gid });
  const attributes = (await session.fs.stat(path)) ?? fail('ENOENT');
  const node = session.nodes.lookedUp(folder, name, attributes);
  return { node, entry: session.entry(node, attributes) };
}

function maker(session: Session, mode: number): Parameters<typeof makeEntry>[3] {
  const { fs } = session;
  return (path, owner) => (fs.make ? fs.make(path, mode, owner) : session.unsupported());
}

/** An operation that makes a name. `parse` reads the request, and says how. */
function making(
  parse: (request: Request, session: Session) => [string, Parameters<typeof makeEntry>[3]],
): Operation {
  return {
    lock: 'shared',
    room: EntryOut.size,
    async run(request, session) {
      const { entry } = await makeEntry(request, session, ...parse(request, session));
      request.reply.writeValue(EntryOut, entry);
    },
  };
}

async function create(request: Request, session: Session): Promise<void> {
  const { flags, mode } = request.value(protocol.CreateIn);
  const make = maker(session, FileType.File | (mode & PERMISSIONS));
  const { node, entry } = await makeEntry(request, session, request.name(), make).catch(
    (error: unknown) => {
      // The file has appeared since the guest looked. It must look again, and check permissions.
      if (errnoOf(error) === errno.EEXIST && !(flags & protocol.O_EXCL)) fail('ESTALE');
      throw error;
    },
  );
  try {
    const handle = await session.open(node, wantsWrite(flags));
    request.reply.writeValue(EntryOut, entry);
    request.reply.writeValue(OpenOut, openReply(session, handle));
  } catch (error) {
    session.nodes.forget(node.id, 1);
    throw error;
  }
}

function removing(isFolder: boolean): Operation {
  return {
    lock: 'exclusive',
    room: 0,
    async run(request, session) {
      const { fs, nodes } = session;
      const { folder, name, path } = await placeOf(session, request.header.node, request.name());
      await keepWhile(fs, isFolder ? undefined : folder.children?.get(name), async () => {
        await (fs.remove ? fs.remove(path, isFolder) : session.unsupported());
        nodes.detach(folder, name);
      });
    },
  };
}

async function rename(
  request: Request,
  session: Session,
  { folder, flags = 0 }: { folder: number; flags?: number },
): Promise<void> {
  const { fs, nodes } = session;
  const exchange = flags === RenameFlag.Exchange;
  if (flags !== 0 && flags !== RenameFlag.NoReplace && !exchange) fail('EINVAL');
  const [fromName, toName] = [request.name(), request.name()];
  const from = await placeOf(session, request.header.node, fromName);
  const to = await placeOf(session, folder, toName);
  if (to.path.startsWith(`${from.path}/`)) fail('EINVAL');
  if (from.path.startsWith(`${to.path}/`)) fail(exchange ? 'EINVAL' : 'ENOTEMPTY');
  const target = to.folder.children?.get(to.name);
  const replacesFile = flags === 0 && target?.type === FileType.File;
  await keepWhile(fs, replacesFile ? target : undefined, async () => {
    await (fs.rename ? fs.rename(from.path, to.path, flags) : session.unsupported());
    // Between two names of one file, a rename does nothing.
    if (from.folder.children?.get(from.name) === target) return;
    const moved = nodes.detach(from.folder, from.name);
    const replaced = nodes.detach(to.folder, to.name);
    if (moved) nodes.attach(to.folder, to.name, moved);
    if (replaced && exchange) nodes.attach(from.folder, from.name, replaced);
  });
}

export const nameOperations: Operations = {
  [Opcode.Lookup]: {
    lock: 'shared',
    room: EntryOut.size,
    run(request, session) {
      const name = request.name();
      const folder = session.nodes.get(request.header.node);
      const path = folder.pathOf(name);
      session.counters.lookups++;
      if (isKeptPath(path)) return errno.ENOENT;
      return after(session.fs.stat(path), (attributes) => {
        if (attributes === undefined) return errno.ENOENT;
        const node = session.nodes.lookedUp(folder, name, attributes);
        request.reply.writeValue(EntryOut, session.entry(node, attributes));
        return undefined;
      });
    },
  },

  [Opcode.Forget]: {
    run: (request, { nodes }) =>
      nodes.forget(request.header.node, request.value(protocol.ForgetIn).lookups),
  },

  [Opcode.BatchForget]: {
    run(request, { nodes }) {
      const { ForgetOne } = protocol;
      const { count } = request.value(protocol.BatchForgetIn);
      const items = request.rest();
      if (count * ForgetOne.size > items.length) fail('EINVAL');
      for (let i = 0; i < count; i++) {
        const { node, lookups } = ForgetOne.read(items, i * ForgetOne.size);
        nodes.forget(node, lookups);
      }
    },
  },

  [Opcode.MakeNode]: making((request, session) => {
    const { mode } = request.value(protocol.MakeNodeIn);
    if (!NODE_TYPES.includes(typeOf(mode))) fail('EPERM');
    return [request.name(), maker(session, typeOf(mode) | (mode & PERMISSIONS))];
  }),

  [Opcode.MakeDir]: making((request, session) => {
    const { mode } = request.value(protocol.MakeDirIn);
    return [request.name(), maker(session, FileType.Folder | (mode & PERMISSIONS))];
  }),

  [Opcode.Symlink]: making((request, session) => {
    const { fs } = session;
    const [name, target] = [request.name(), request.text(protocol.PATH_MAX - 1) || fail('ENOENT')];
    return [
      name,
      (path, owner) => (fs.symlink ? fs.symlink(path, target, owner) : session.unsupported()),
    ];
  }),

  [Opcode.Link]: making((request, session) => {
    const { fs, nodes } = session;
    const source = nodes.get(request.value(protocol.LinkIn).source);
    if (source.type === FileType.Folder) fail('EPERM');
    return [
      request.name(),
      async (path) =>
        fs.link ? fs.link(await session.checkedPath(source), path) : session.unsupported(),
    ];
  }),

  [Opcode.Create]: { lock: 'shared', room: EntryOut.size + OpenOut.size, run: create },
  [Opcode.Unlink]: removing(false),
  [Opcode.RemoveDir]: removing(true),

  [Opcode.Rename]: {
    lock: 'exclusive',
    room: 0,
    run: (request, session) => rename(request, session, request.value(protocol.RenameIn)),
  },

  [Opcode.Rename2]: {
    lock: 'exclusive',
    room: 0,
    run: (request, session) => rename(request, session, request.value(protocol.Rename2In)),
  },
};
