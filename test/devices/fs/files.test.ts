// What a guest can rely on, whichever of the built-in file systems it has.
import { randomBytes } from 'node:crypto';
import fs, { FileType, RenameFlag } from 'belltrap/devices/fs';
import { describe, expect, test } from 'vitest';
import { fuse, FuseClient, outcome, ROOT } from '../../helpers/fuse-client.js';
import { scratch } from '../../helpers/scratch.js';

describe.for([
  ['a host folder', () => ({ path: scratch() })],
  ['a folder in memory', () => ({ memory: '8M' })],
])('%s', ([, storage]) => {
  const mount = () => FuseClient.mount(fs, { tag: 'test', ...storage() });

  test('reads back what was written, with holes and a short end', async () => {
    await using guest = await mount();
    const { node, handle } = await guest.create(ROOT, 'a');
    const data = randomBytes(fuse.MAX_TRANSFER);
    await guest.write(handle, 5000, data);
    expect((await guest.read(handle, 5000, data.length)).equals(data)).toBe(true);
    expect(await guest.read(handle, 4990, 10)).toEqual(Buffer.alloc(10));
    expect(await guest.read(handle, 4997 + data.length)).toEqual(data.subarray(-3));
    expect(await guest.read(handle, 2 ** 40)).toHaveLength(0);
    await guest.change(node, { size: 5001 });
    await guest.change(node, { size: 5003 });
    expect(await guest.read(handle, 5000)).toEqual(Buffer.of(data[0], 0, 0));
    await guest.call(fuse.Opcode.Fsync, node, [fuse.FsyncIn.encode({ handle })]);
    expect(await guest.driver.counters()).toMatchObject({ write_bytes: data.length, read_ops: 5 });
  });

  test('gives the same result however a chain is cut', async () => {
    await using guest = await mount();
    const { handle } = await guest.create(ROOT, 'a');
    for (let cut = 1; cut < 112; cut += 3) {
      const frame = (chain) => chain.cutAt(cut, cut + 1, cut + 9);
      await guest.write(handle, 0, `cut at ${cut + 100}`, { frame });
      expect(String(await guest.read(handle, 0, 64, { frame }))).toBe(`cut at ${cut + 100}`);
    }
  });

  test('keeps modes, times, links and pipes', async () => {
    await using guest = await mount();
    expect((await guest.mkdir(ROOT, 'd', 0o1777)).mode).toBe(FileType.Folder | 0o1777);
    expect((await guest.mknod(ROOT, 'p', FileType.Pipe | 0o666)).mode).toBe(FileType.Pipe | 0o666);
    const node = await guest.writeFile(ROOT, 'a', 'text');
    expect(
      await guest.change(node, { mode: 0o751, mtime: -5, mtimeNs: 123_456_789 }),
    ).toMatchObject({
      mode: FileType.File | 0o751,
      mtime: -5n,
      mtimeNs: 123_456_789,
      size: 4,
      uid: 0,
    });
    expect(await guest.link(node, ROOT, 'b')).toMatchObject({ node, nlink: 2 });
    await guest.unlink(ROOT, 'b');
    expect(await guest.readFile(node)).toBe('text');
    const link = await guest.symlink(ROOT, 'l', '../no/where');
    expect([link.size, String(await guest.readLink(link.node))]).toEqual([11, '../no/where']);
    expect((await guest.change(link.node, { mtime: 7 })).mtime).toBe(7n);
    expect(fuse.StatFsOut.read(await guest.call(fuse.Opcode.StatFs, ROOT)).blocks).toBeGreaterThan(
      9,
    );
  });

  test('keeps names that are not UTF-8 apart', async () => {
    await using guest = await mount();
    const names = ['\xff', '\xfe', '\xef\xbf\xbd', '\xed\xb3\xbf', 'caf\xc3\xa9', 'x'.repeat(255)];
    const bytes = (name) => Buffer.from(name, 'latin1');
    for (const name of names) await guest.symlink(ROOT, bytes(name), bytes(name));
    expect(await guest.list(ROOT)).toEqual(names.toSorted());
    for (const name of names) {
      expect(await guest.readLink((await guest.lookup(ROOT, bytes(name))).node)).toEqual(
        bytes(name),
      );
    }
  });

  test('nodes follow renames and exchanges', async () => {
    await using guest = await mount();
    const [d, e] = [(await guest.mkdir(ROOT, 'd')).node, (await guest.mkdir(ROOT, 'e')).node];
    const [a, b] = [await guest.writeFile(d, 'f', 'a'), await guest.writeFile(e, 'f', 'b')];
    await guest.rename(ROOT, 'd', ROOT, 'e', RenameFlag.Exchange);
    await guest.rename(ROOT, 'd', d, 'inner');
    expect([await guest.readFile(a), await guest.readFile(b)]).toEqual(['a', 'b']);
    expect(await guest.walk('e/inner/f')).toBe(b);
    expect(await outcome(guest.rename(ROOT, 'e', e, 'loop'))).toBe('EINVAL');
    expect(await outcome(guest.rename(d, 'f', e, 'f', RenameFlag.NoReplace))).toBe('EEXIST');
    expect(await outcome(guest.rename(d, 'f', d, 'inner'))).toBe('EISDIR');
    expect(await outcome(guest.rmdir(d, 'inner'))).toBe('ENOTEMPTY');
    await guest.rename(d, 'f', e, 'f');
    expect([await guest.readFile(a), await outcome(guest.stat(b))]).toEqual(['a', 'ESTALE']);
  });

  test('a request never fails because a rename overlaps it', async () => {
    await using guest = await mount();
    const node = await guest.writeFile((await guest.mkdir(ROOT, '0')).node, 'f', 'text');
    for (let i = 0; i < 30; i++) {
      const [first, , second] = await Promise.all([
        guest.readFile(node),
        guest.rename(ROOT, `${i}`, ROOT, `${i + 1}`),
        guest.readFile(node),
      ]);
      expect(first + second).toBe('texttext');
    }
  });

  test('a file that is removed or replaced while open lives on, unseen', async () => {
    await using guest = await mount();
    const folder = (await guest.mkdir(ROOT, 'd')).node;
    const files = [await guest.create(folder, 'a'), await guest.create(ROOT, 'b')];
    await guest.unlink(folder, 'a');
    await guest.rmdir(ROOT, 'd');
    await guest.writeFile(ROOT, 'c', 'new');
    await guest.rename(ROOT, 'c', ROOT, 'b');
    expect(await guest.list(ROOT)).toEqual(['b']);
    for (const { node, handle } of files) {
      await guest.write(handle, 0, 'old');
      expect(await guest.stat(node)).toMatchObject({ nlink: 0, size: 3 });
      expect(await guest.readFile(node)).toBe('old');
    }
  });

  test.for([false, true])('one handle lists every entry each time (plus: %s)', async (plus) => {
    await using guest = await mount();
    const names = Array.from({ length: 40 }, (_, i) => `name-${i}`);
    await Promise.all(names.map((name) => guest.mkdir(ROOT, name)));
    const handle = await guest.openDir(ROOT);
    const all = ['.', '..', ...names].sort();
    expect(await guest.names(handle, { plus, size: 400 })).toEqual(all);
    expect(await guest.names(handle, { plus, size: 400 })).toEqual(all);
    await guest.mkdir(ROOT, 'z');
    expect(await guest.names(handle, { plus })).toEqual([...all, 'z']);
    // As rm -r does: removing what has been listed makes the listing skip nothing.
    for (let some, at = 2; (some = await guest.readDir(handle, at, { plus, size: 400 }))[0];) {
      for (const { name } of some) await guest.rmdir(ROOT, name);
      at = some.at(-1).next;
    }
    expect(await guest.list(ROOT)).toEqual([]);
  });

  test.for(['with a reset', 'with INIT alone'])('serves on after a reboot %s', async (how) => {
    await using guest = await mount();
    const { node, handle } = await guest.create(ROOT, 'a');
    await guest.write(handle, 0, 'kept');
    if (how === 'with a reset') await guest.driver.reset();
    await guest.init();
    expect(await guest.driver.counters()).toMatchObject({ nodes: 1, open_handles: 0 });
    expect(await outcome(guest.stat(node))).toBe('ESTALE');
    expect(await guest.readFile(await guest.walk('a'))).toBe('kept');
  });

  test('forgets a node once nothing needs it', async () => {
    await using guest = await mount();
    const nodes = async () => (await guest.driver.counters()).nodes;
    const folder = (await guest.mkdir(ROOT, 'd')).node;
    const { node, handle } = await guest.create(folder, 'a');
    await guest.lookup(folder, 'a');
    await guest.forget(folder);
    await guest.forget(node);
    await guest.release(handle);
    expect(await nodes()).toBe(3);
    const batch = [
      fuse.BatchForgetIn.encode({ count: 1 }),
      fuse.ForgetOne.encode({ node, lookups: 1 }),
    ];
    await guest.call(fuse.Opcode.BatchForget, 0, batch);
    await guest.forget(ROOT, 5);
    expect(await nodes()).toBe(1);
  });

  test('another process carries on with open files and a half-read folder', async () => {
    await using guest = await mount();
    const folder = (await guest.mkdir(ROOT, Buffer.of(0xff))).node;
    const files = [
      await guest.create(folder, 'a', { mode: 0o444 }),
      await guest.create(folder, 'b'),
    ];
    for (const name of 'cde') await guest.mkdir(folder, name);
    for (const { handle } of files) await guest.write(handle, 0, 'before');
    await guest.unlink(folder, 'b');
    const listing = await guest.openDir(folder);
    const start = await guest.readDir(listing, 0, { size: 96 });
    // The spawned device is confined, and has no capability to write a read-only file.
    await guest.driver.moveTo('fs');
    for (const { handle } of files) {
      await guest.write(handle, 6, ', after');
      expect(String(await guest.read(handle))).toBe('before, after');
    }
    const rest = await guest.names(listing, { offset: start.at(-1).next });
    expect([...start.map(({ name }) => name), ...rest].sort().join(' ')).toBe('. .. a c d e');
    expect((await guest.stat(files[0].node)).mode & 0o777).toBe(0o444);
    expect((await guest.stat(files[1].node)).nlink).toBe(0);
  });
});

test('a folder in memory refuses what is past its size, and frees what is removed', async () => {
  await using guest = await FuseClient.mount(fs, { tag: 'test', memory: '64K' });
  const { handle } = await guest.create(ROOT, 'a');
  await guest.write(handle, 2 ** 50, Buffer.alloc(40_000));
  expect(await outcome(guest.write(handle, 0, Buffer.alloc(40_000)))).toBe('ENOSPC');
  await guest.unlink(ROOT, 'a');
  await guest.release(handle);
  const usage = fuse.StatFsOut.read(await guest.call(fuse.Opcode.StatFs, ROOT));
  expect(usage).toMatchObject({ blocks: 16, freeBlocks: 16, freeFiles: 64 });
  for (let i = 0; i < 64; i++) await guest.mkdir(ROOT, `${i}`);
  expect(await outcome(guest.mkdir(ROOT, 'more'))).toBe('ENOSPC');
});
