// A session as JSON: the names of its nodes, and its handles, which are opened again by name.
import * as v from 'valibot';
import { FileType } from '../file-system.js';
import { errnoOf } from '../fs-error.js';
import { ROOT_ID } from '../protocol.js';
import { bytes, count, ino, name, saveBytes, saveIno } from '../saved.js';
import { type Handle, MAX_HANDLES } from './handles.js';
import { isKeptPath } from './kept-files.js';
import { MAX_NODES, Node } from './nodes.js';
import { type Session, wholeContent } from './session.js';

/** Past this many nodes, files that are not open are left out: the guest looks them up again. */
const SAVE_ALL_UP_TO = 4096;

/** Nodes are many, so each is a row: id, type, inode, lookups, names, and where it is kept. */
const SavedNode = v.tuple([
  v.pipe(count, v.minValue(ROOT_ID + 1)),
  count,
  v.nullable(ino),
  count,
  v.array(v.tuple([count, name])),
  v.nullable(v.pipe(v.string(), v.check(isKeptPath, 'a kept file has the wrong name'))),
]);
const SavedHandle = v.object({
  id: count,
  node: count,
  write: v.boolean(),
  content: v.optional(bytes),
  listing: v.optional(v.array(v.object({ name: v.string(), mode: count, ino }))),
});
const SavedSession = v.object({
  nodes: v.pipe(v.array(SavedNode), v.maxLength(MAX_NODES)),
  handles: v.pipe(v.array(SavedHandle), v.maxLength(MAX_HANDLES)),
});

function saveHandle(handle: Handle): v.InferInput<typeof SavedHandle> {
  const { id, node, write, content, listing } = handle;
  return {
    id,
    node: node.id,
    write,
    content: content && saveBytes(content),
    listing: listing?.map(({ name, mode, ino }) => ({ name, mode, ino: saveIno(ino) })),
  };
}

export function saveSession({ nodes, handles }: Session): v.InferInput<typeof SavedSession> {
  // A guest can forget a node while a request is using it, which leaves that outside the table.
  const saveNode = (node: Node): v.InferInput<typeof SavedNode> => [
    node.id,
    node.type,
    node.ino === undefined ? null : saveIno(node.ino),
    node.lookups,
    node.names.filter(({ folder }) => nodes.has(folder)).map((at) => [at.folder.id, at.name]),
    node.keptAt ?? null,
  ];
  const isNeeded = (node: Node): boolean =>
    nodes.size <= SAVE_ALL_UP_TO || node.isHeld || node.type !== FileType.File;
  return {
    nodes: [...nodes].filter((node) => node.id !== ROOT_ID && isNeeded(node)).map(saveNode),
    handles: [...handles].filter(({ node }) => nodes.has(node)).map(saveHandle),
  };
}

/** False if the file has gone. The guest then gets errors from that handle alone. */
async function reopen(
  session: Session,
  saved: v.InferOutput<typeof SavedHandle>,
): Promise<boolean> {
  const { id, write, content, listing } = saved;
  try {
    const node = session.nodes.get(saved.node);
    if (node.type === FileType.Folder) session.handles.add({ node, write: false, listing }, id);
    else if (content) session.handles.add({ node, write: false, ...wholeContent(content) }, id);
    else await session.open(node, write, id);
    return true;
  } catch (error) {
    if (errnoOf(error) === undefined) throw error;
    return false;
  }
}

/** Gives the number of handles that could not be opened again. */
export async function restoreSession(session: Session, data: unknown): Promise<number> {
  const saved = v.parse(SavedSession, data);
  const { nodes } = session;
  const ids = new Set([ROOT_ID, ...saved.nodes.map(([id]) => id)]);
  const sound =
    ids.size > saved.nodes.length &&
    new Set(saved.handles.map(({ id }) => id)).size === saved.handles.length &&
    saved.nodes.every(([, , , , names]) => names.every(([folder]) => ids.has(folder)));
  if (!sound) throw new Error('its nodes and handles do not agree');

  await session.end(true);
  for (const [id, type, ino, lookups, , keptAt] of saved.nodes) {
    const node = nodes.add(new Node(id, type, ino ?? undefined));
    node.lookups = lookups;
    node.keptAt = keptAt ?? undefined;
  }
  for (const [id, , , , names] of saved.nodes) {
    for (const [folder, name] of names.reverse())
      nodes.attach(nodes.get(folder), name, nodes.get(id));
  }
  // One at a time, so that no more descriptors are needed than the guest had.
  let lost = 0;
  for (const handle of saved.handles) if (!(await reopen(session, handle))) lost++;
  return lost;
}
