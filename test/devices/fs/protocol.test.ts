import { execFileSync } from 'node:child_process';
import { pathFromBytes, pathToBytes } from 'belltrap';
import fs, { FileType, FsError, memoryFolder } from 'belltrap/devices/fs';
import { chain } from 'belltrap/testing';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Nodes } from '../../../devices/fs/server/nodes.js';
import example from '../../../examples/function-folder.js';
import { fuse, FuseClient, message, outcome, ROOT, serving, z } from '../../helpers/fuse-client.js';

const { Opcode } = fuse;
const sample = serving(() => memoryFolder({ files: { 'd/a': 'text' } }));

test('layouts have the sizes that linux/fuse.h gives them', () => {
  const names = {
    InHeader: 'in_header',
    OutHeader: 'out_header',
    Attr: 'attr',
    EntryOut: 'entry_out',
    AttrOut: 'attr_out',
    InitOut: 'init_out',
    ForgetOne: 'forget_one',
    BatchForgetIn: 'batch_forget_in',
    SetAttrIn: 'setattr_in',
    MakeNodeIn: 'mknod_in',
    MakeDirIn: 'mkdir_in',
    CreateIn: 'create_in',
    Rename2In: 'rename2_in',
    OpenOut: 'open_out',
    ReleaseIn: 'release_in',
    TransferIn: 'write_in',
    FsyncIn: 'fsync_in',
    FallocateIn: 'fallocate_in',
    Dirent: 'dirent',
    StatFsOut: 'statfs_out',
  };
  const checks = Object.entries(names).map(
    ([ours, name]) =>
      `_Static_assert(sizeof(struct fuse_${name}) == ${fuse[ours].size}, "${ours}");`,
  );
  const input = ['#include <linux/fuse.h>', ...checks].join('\n');
  const compile = () => execFileSync('cc', ['-fsyntax-only', '-xc', '-'], { input });
  expect(compile).not.toThrow();
});

test('any bytes survive as a path', () => {
  const piece = fc.oneof(
    fc.uint8Array({ maxLength: 4 }),
    fc.string({ unit: 'binary', maxLength: 2 }).map((text) => Buffer.from(text)),
    fc.constantFrom(Buffer.from('\ufffd'), Buffer.from('\u{10080}'), Buffer.of(0xed, 0xb2, 0x80)),
  );
  const survives = (pieces) => {
    const bytes = Buffer.concat(pieces);
    return pathToBytes(JSON.parse(JSON.stringify(pathFromBytes(bytes)))).equals(bytes);
  };
  fc.assert(fc.property(fc.array(piece), survives), { numRuns: 500 });
  expect(pathFromBytes(Buffer.of(0xc3, 0xa9, 0xff))).toBe('é\udcff');
});

test('describes itself, and agrees on a version', async () => {
  const tag = 't'.repeat(36);
  await using guest = await FuseClient.mount(fs, { tag, memory: '1M', numQueues: 2 });
  expect(await guest.driver.readConfig(fuse.Config)).toEqual({ tag, numRequestQueues: 2 });
  expect(guest.driver.description.queues).toHaveLength(3);
  expect(await guest.init({ major: 8, flags: 3 })).toMatchObject({ major: 7, flags: 1 });
  expect(await outcome(guest.init({ minor: 30 }))).toBe('EPROTO');
});

test('a malformed request fails alone, with its errno', async () => {
  await using guest = await FuseClient.mount(sample);
  const node = await guest.walk('d/a');
  const [handle, folder] = [await guest.open(node, 2), await guest.openDir(ROOT)];
  const transfer = (values) => fuse.TransferIn.encode({ handle, ...values });
  const mkdir = [fuse.MakeDirIn.encode({}), z('new')];
  const cases = [
    ['ENOSYS', 999, ROOT],
    ['ENOSYS', Opcode.GetXattr, ROOT],
    ['ESTALE', Opcode.GetAttr, 12_345],
    ['ESTALE', Opcode.GetAttr, 2 ** 63],
    ['EINVAL', Opcode.Lookup, ROOT, [Buffer.from('no zero')]],
    ['EINVAL', Opcode.Lookup, ROOT, [z('d')], { header: { length: 39 } }],
    ['EINVAL', Opcode.Lookup, ROOT, [z('d')], { header: { length: 41 } }],
    ['EINVAL', Opcode.Lookup, ROOT, [z('d')], { header: { length: 2 ** 32 - 1 } }],
    ['ENAMETOOLONG', Opcode.Lookup, ROOT, [z('x'.repeat(256))]],
    ['E2BIG', Opcode.Lookup, ROOT, [Buffer.alloc(2 ** 18)]],
    ['ENOTDIR', Opcode.Lookup, node, [z('x')]],
    ['EINVAL', Opcode.MakeDir, ROOT, mkdir, { room: 127 }],
    ['EINVAL', Opcode.Rename, ROOT, [fuse.RenameIn.encode({ folder: ROOT }), z('d')]],
    [
      'EINVAL',
      Opcode.Rename2,
      ROOT,
      [fuse.Rename2In.encode({ folder: ROOT, flags: 4 }), z('d'), z('e')],
    ],
    ['EINVAL', Opcode.SetAttr, node, [Buffer.alloc(87)]],
    ['EINVAL', Opcode.SetAttr, node, [fuse.SetAttrIn.encode({ valid: 32, mtimeNs: 1e9 })]],
    ['EISDIR', Opcode.Open, ROOT, [fuse.OpenIn.encode({})]],
    ['EBADF', Opcode.Read, node, [transfer({ handle: 7 })]],
    ['EBADF', Opcode.Read, node, [transfer({ handle: folder })]],
    ['EINVAL', Opcode.Read, node, [transfer({ size: 2 ** 32 - 1 })]],
    ['EINVAL', Opcode.Read, node, [transfer({ offset: 2 ** 63 })]],
    ['EINVAL', Opcode.Write, node, [transfer({ size: 5 }), z('abc')]],
    ['EFBIG', Opcode.Write, node, [transfer({ size: 4, offset: 2 ** 53 - 2 }), z('abc')]],
    ['ENOTDIR', Opcode.ReadDir, node, [transfer({ size: 99 })]],
    ['EINVAL', Opcode.ReadDir, ROOT, [transfer({ handle: folder, size: 8 })]],
    ['EINVAL', Opcode.BatchForget, 0, [fuse.BatchForgetIn.encode({ count: 2 ** 32 - 1 })]],
  ];
  for (const [code, ...request] of cases) {
    expect(await outcome(guest.call(...request)), JSON.stringify(request[0])).toBe(code);
  }
  const noHeader = chain().readable('short').writable(64);
  const noRoom = chain()
    .readable(message(Opcode.MakeDir, ROOT, mkdir))
    .writable(15);
  for (const each of [noHeader, noRoom])
    expect((await guest.driver.request(1, each)).written).toBe(0);
  expect([await guest.list(ROOT), await guest.readFile(node)]).toEqual([['d'], 'text']);
  expect(await guest.driver.counters()).toMatchObject({ bad_requests: 1, failed_requests: 0 });
});

test('the example makes a file anew for each open, and a moved handle keeps its text', async () => {
  await using guest = await FuseClient.mount(example);
  expect(await guest.list(ROOT)).toEqual(['count', 'slow', 'time', 'uuid']);
  const node = await guest.walk('count');
  const handle = await guest.open(node);
  await guest.driver.moveTo(example);
  expect([await guest.readFile(node), String(await guest.read(handle))]).toEqual(['2\n', '1\n']);
  expect(await outcome(guest.open(node, 1))).toBe('EROFS');
  expect(await outcome(guest.walk('other'))).toBe('ENOENT');
});

test("a user's file system may be slow, refuse, or be wrong, one request at a time", async () => {
  let finish;
  const opens = {
    '/slow': () => new Promise((resolve) => (finish = resolve)),
    '/refused': () => Promise.reject(new FsError('EACCES')),
    '/unimplemented': () => Promise.reject(new FsError('ENOSYS')),
    '/broken': () => undefined.text,
    '/liar': () => ({ read: () => 5000 }),
  };
  const subject = serving(() => ({
    stat: (path) => ({ mode: path === '/' ? FileType.Folder : FileType.File }),
    list: () => ['a/b'],
    open: (path) => opens[path](),
  }));
  await using guest = await FuseClient.mount(subject);
  const read = async (name) => guest.readFile(await guest.walk(name));
  const slow = read('slow');
  const outcomes = ['refused', 'broken', 'liar'].map((name) => outcome(read(name)));
  expect(await Promise.all(outcomes)).toEqual(['EACCES', 'EIO', 'EIO']);
  expect(await outcome(read('unimplemented'))).toMatch(/ENOTSUP|EOPNOTSUPP/);
  expect(await outcome(guest.list(ROOT))).toBe('EIO');
  finish('at last');
  expect(await slow).toBe('at last');
  expect(await guest.driver.counters()).toMatchObject({ failed_requests: 3 });
});

test('a guest that never forgets cannot make the table of nodes grow', () => {
  const nodes = new Nodes(100);
  const lookUp = (folder, name, mode) => nodes.lookedUp(folder, name, { mode });
  const folder = lookUp(nodes.get(ROOT), 'd', FileType.Folder);
  const files = Array.from({ length: 1000 }, (_, i) => lookUp(folder, `${i}`, FileType.File));
  expect(nodes.size).toBeLessThanOrEqual(100);
  expect(nodes.get(files.at(-1).id).path).toBe('/d/999');
  expect(() => nodes.get(files[0].id)).toThrow('ESTALE');
  const deep = () => files.reduce((parent) => lookUp(parent, 'd', FileType.Folder), folder);
  expect(deep).toThrow('ENFILE');
});

test('a saved state that is damaged, or leads outside, is refused', async () => {
  const spec = await sample.create({}, {});
  const good = await spec.state.save();
  const withNode = (...row) => ({ ...good, session: { handles: [], nodes: [row] } });
  const [root, ...inodes] = good.files.inodes;
  const loop = [{ ...root, entries: [['self', root.ino]] }, ...inodes];
  const states = [
    null,
    { ...good, tag: 'other' },
    withNode(5, FileType.Folder, null, 1, [[ROOT, '..']], null),
    withNode(5, FileType.File, null, 1, [[6, 'a']], null),
    withNode(5, FileType.File, null, 1, [], '/d/a'),
    withNode(ROOT, FileType.File, null, 1, [], null),
    { ...good, files: { ...good.files, inodes: loop } },
  ];
  for (const state of states) await expect(spec.state.restore(state)).rejects.toThrow();
  await spec.state.restore(good);
});
