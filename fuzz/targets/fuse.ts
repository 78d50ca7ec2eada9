// A shared folder gets FUSE requests, sound and damaged, several at a time. Each must have a
// well-formed reply, the state must survive saving, and a folder next to the share must not change.
import { mkdirSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { FileSystem, OpenFile } from '../../devices/fs/file-system.js';
import { hostFolder } from '../../devices/fs/host-folder.js';
import { memoryFolder } from '../../devices/fs/memory/memory-folder.js';
import { EntryOut, InHeader, Opcode, OpenOut, OutHeader } from '../../devices/fs/protocol.js';
import { FuseServer } from '../../devices/fs/server/fuse-server.js';
import { restoreSession, saveSession } from '../../devices/fs/server/saved-session.js';
import { Session } from '../../devices/fs/server/session.js';
import { chain } from '../../src/testing/chain-builder.js';
import { TestQueue } from '../../src/testing/test-queue.js';
import type { Random } from '../random.js';
import { check, type OpenTarget } from '../target.js';
import { type Known, makeRequest } from './fuse-requests.js';

const ROUNDS = 30;
const AT_ONCE = 4;
const MAX_ERRNO = 133;

/** A host folder that cannot fill the disk, wait for it, or be made impossible to remove. */
function tamedFolder(path: string): FileSystem {
  const fs = hostFolder(path, { xattr: true });
  return {
    ...fs,
    sync: undefined,
    make: (path, mode, owner) => fs.make!(path, mode | 0o700, owner),
    update: (path, { mode, ...rest }) =>
      fs.update!(path, { ...rest, mode: mode === undefined ? mode : mode | 0o700 }),
    async open(path, write) {
      const file = (await fs.open(path, write)) as OpenFile;
      return { ...file, allocate: undefined, sync: undefined };
    },
  };
}

/** Checks a reply, and learns the node and the handle in it. */
function study(request: Buffer, reply: Buffer, known: Known): void {
  const { opcode, uniqueLow } = InHeader.read(request);
  const header = OutHeader.read(reply);
  check(header.length === reply.length, `request ${opcode} has a reply of the wrong length`);
  check(header.uniqueLow === uniqueLow, `request ${opcode} has another's reply`);
  check(header.error <= 0 && header.error >= -MAX_ERRNO, `${header.error} is no errno`);
  const body = reply.subarray(OutHeader.size);
  const creates = opcode === Opcode.Create && header.error === 0;
  const opens = (opcode === Opcode.Open || opcode === Opcode.OpenDir) && header.error === 0;
  if (creates || body.length === EntryOut.size) known.nodes.push(EntryOut.read(body).node);
  if (creates || opens) known.handles.push(OpenOut.read(body, body.length - OpenOut.size).handle);
}

async function round(
  random: Random,
  queue: TestQueue,
  server: FuseServer,
  known: Known,
): Promise<void> {
  const sent = new Map<number, { request: Buffer; room: number }>();
  for (let count = 1 + random.below(AT_ONCE); count > 0; count--) {
    const sound = makeRequest(random, known);
    const changed = random.oneIn(3) ? random.mutate(sound) : sound;
    // The runtime fails a chain with no whole header, before the server sees an opcode.
    const request = changed.length < InHeader.size ? sound : changed;
    const room = random.oneIn(8) ? 1 + random.below(200) : 1024;
    const framed = chain().readable(request).writable(room).cutAt(random.below(200));
    sent.set(queue.publish(framed), { request, room });
  }
  const stream = queue.stream();
  await Promise.all(
    Array.from(sent, async () => {
      using taken = stream.tryNext()!;
      await server.serve(taken);
    }),
  );
  queue.queue.publishUsed();
  for (let used; (used = queue.nextUsed());) {
    const { request, room } = sent.get(used.head)!;
    sent.delete(used.head);
    if (room >= OutHeader.size) study(request, used.data, known);
  }
  check(sent.size === 0, 'a request was not returned');
}

export const open: OpenTarget = (folder) => {
  const [share, outside] = [join(folder, 'share'), join(folder, 'outside')];
  mkdirSync(outside);
  writeFileSync(join(outside, 'a'), 'private');
  const look = (): string =>
    [folder, outside].map((each) => readdirSync(each).join()).join() +
    [outside, join(outside, 'a')].map((each) => statSync(each).ctimeMs).join();
  const queue = new TestQueue();

  return {
    async run(random) {
      const onHost = random.oneIn(4);
      mkdirSync(share);
      const before = look();
      const fs = onHost ? tamedFolder(share) : memoryFolder({ size: 2 ** 16 });
      const session = new Session(fs, 'auto');
      const server = new FuseServer(session, undefined);
      const known = { nodes: [1], handles: [0] };
      const copied = (state: unknown): unknown => JSON.parse(JSON.stringify(state));
      for (let i = 0; i < ROUNDS; i++) {
        await round(random, queue, server, known);
        if (!random.oneIn(20)) continue;
        const state = copied(saveSession(session));
        await session.end(true);
        await fs.state?.restore(copied(fs.state.save()));
        await restoreSession(session, state);
      }
      const { failed_requests: faults, write_ops: writes } = session.counters;
      await session.end();
      await fs.close?.();
      check(faults === 0, 'a request met a fault in the code');
      check(look() === before, 'something outside the share has changed');
      rmSync(share, { recursive: true });
      return `${onHost ? 'host' : 'memory'} ${writes > 0 ? 'written' : 'unwritten'}`;
    },
    close: () => queue[Symbol.dispose](),
  };
};
