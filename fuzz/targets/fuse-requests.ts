// FUSE requests that are sound, about nodes and handles that the device has given out.
import { FileType } from '../../devices/fs/file-system.js';
import * as fuse from '../../devices/fs/protocol.js';
import type { Random } from '../random.js';

const { Opcode } = fuse;
const PLAIN_NAMES = ['a', 'b', 'c', '\xff'];
const ODD_NAMES = ['', '.', '..', '../outside', 'a/b', 'n'.repeat(255), 'n'.repeat(256)];

/** What a guest has learnt from replies. */
export interface Known {
  readonly nodes: number[];
  readonly handles: number[];
}

export function makeRequest(random: Random, known: Known): Buffer {
  const node = (): number => (random.oneIn(3) ? fuse.ROOT_ID : random.pick(known.nodes));
  const text = (value: string): Buffer => Buffer.from(`${value}\0`, 'latin1');
  const name = (): Buffer => text(random.pick(random.oneIn(12) ? ODD_NAMES : PLAIN_NAMES));
  const handle = random.pick(known.handles);
  const size = random.below(600);
  const offset = random.oneIn(8) ? random.nasty() : random.below(4);
  const transfer = fuse.TransferIn.encode({ handle, offset, size });
  const mode = random.pick(Object.values(FileType)) | random.below(0o10000);
  const flags = random.below(3);
  const attribute = text('user.a');
  const bodies: Record<keyof typeof Opcode, () => Buffer[]> = {
    Lookup: () => [name()],
    Forget: () => [fuse.ForgetIn.encode({ lookups: flags })],
    GetAttr: () => [Buffer.alloc(16)],
    SetAttr: () => [fuse.SetAttrIn.encode({ valid: random.below(512), size: offset, mode })],
    ReadLink: () => [],
    Symlink: () => [name(), text(random.pick(['../outside', '../outside/a', 'a']))],
    MakeNode: () => [fuse.MakeNodeIn.encode({ mode }), name()],
    MakeDir: () => [fuse.MakeDirIn.encode({ mode }), name()],
    Unlink: () => [name()],
    RemoveDir: () => [name()],
    Rename: () => [fuse.RenameIn.encode({ folder: node() }), name(), name()],
    Rename2: () => [fuse.Rename2In.encode({ folder: node(), flags }), name(), name()],
    Link: () => [fuse.LinkIn.encode({ source: node() }), name()],
    Create: () => [fuse.CreateIn.encode({ mode, flags }), name()],
    Open: () => [fuse.OpenIn.encode({ flags })],
    OpenDir: () => [fuse.OpenIn.encode({})],
    Read: () => [transfer],
    Write: () => [transfer, random.bytes(size)],
    ReadDir: () => [transfer],
    ReadDirPlus: () => [transfer],
    Release: () => [fuse.ReleaseIn.encode({ handle })],
    ReleaseDir: () => [fuse.ReleaseIn.encode({ handle })],
    Fsync: () => [fuse.FsyncIn.encode({ handle, flags })],
    FsyncDir: () => [fuse.FsyncIn.encode({ handle, flags })],
    Fallocate: () => [fuse.FallocateIn.encode({ handle, offset, length: size })],
    SetXattr: () => [fuse.SetXattrIn.encode({ size, flags }), attribute, random.bytes(size)],
    GetXattr: () => [fuse.Size.encode({ size }), attribute],
    ListXattr: () => [fuse.Size.encode({ size })],
    RemoveXattr: () => [attribute],
    BatchForget: () => [
      fuse.BatchForgetIn.encode({ count: 1 }),
      fuse.ForgetOne.encode({ node: node(), lookups: 1 }),
    ],
    StatFs: () => [],
    SyncFs: () => [Buffer.alloc(8)],
    Interrupt: () => [Buffer.alloc(8)],
    Init: () => [fuse.InitIn.encode({ major: fuse.MAJOR, minor: fuse.MINOR })],
    Destroy: () => [],
  };
  const kinds = Object.keys(bodies) as (keyof typeof Opcode)[];
  let kind = random.pick(random.oneIn(4) ? (['MakeDir', 'Create', 'Lookup'] as const) : kinds);
  // These end the session, and would keep it from growing.
  if ((kind === 'Init' || kind === 'Destroy') && !random.oneIn(10)) kind = 'OpenDir';
  const body = Buffer.concat(bodies[kind]());
  const length = fuse.InHeader.size + body.length;
  const header = { length, opcode: Opcode[kind], node: node(), uniqueLow: random.u32() };
  return Buffer.concat([fuse.InHeader.encode(header), body]);
}
