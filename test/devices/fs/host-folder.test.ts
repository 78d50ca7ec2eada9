import { spawn } from 'node:child_process';
import { once } from 'node:events';
import * as host from 'node:fs';
import { HostFolder } from 'belltrap';
import fs, { FileType, RenameFlag } from 'belltrap/devices/fs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { fuse, FuseClient, outcome, ROOT, z } from '../../helpers/fuse-client.js';
import { scratch } from '../../helpers/scratch.js';
import { descriptorTargets } from '../../helpers/processes.js';

const { Opcode } = fuse;

/** A share with `d/file` in it, and next to it a folder with a `file` that must stay unknown. */
function folders() {
  const top = scratch();
  const [path, outside] = [`${top}/share`, `${top}/outside`];
  host.mkdirSync(`${path}/d`, { recursive: true });
  host.mkdirSync(outside);
  host.writeFileSync(`${path}/d/file`, 'inside');
  host.writeFileSync(`${outside}/file`, 'private!!');
  const look = () => {
    const { ctimeMs, nlink } = host.statSync(`${outside}/file`);
    return [host.readdirSync(top), host.readdirSync(outside), ctimeMs, nlink];
  };
  const before = look();
  return { path, outside, expectUntouched: () => expect(look()).toEqual(before) };
}

const mount = (path, options = {}, subject = fs) =>
  FuseClient.mount(subject, { tag: 'test', path, ...options });

// These run in the test's own process, so that no confinement stands behind the checks.
describe('containment', () => {
  test('no request takes a name that is not one step', async () => {
    const { path, outside, expectUntouched } = folders();
    await using guest = await mount(path);
    const file = await guest.walk('d/file');
    for (const name of ['..', '.', '', '../outside/file', `${outside}/file`, 'd/file']) {
      const calls = [
        guest.lookup(ROOT, name),
        guest.create(ROOT, name),
        guest.mkdir(ROOT, name),
        guest.mknod(ROOT, name, FileType.Pipe),
        guest.symlink(ROOT, name, 'x'),
        guest.link(file, ROOT, name),
        guest.unlink(ROOT, name),
        guest.rmdir(ROOT, name),
        guest.rename(ROOT, name, ROOT, 'x'),
        guest.rename(ROOT, 'd', ROOT, name),
      ];
      expect(new Set(await Promise.all(calls.map(outcome)))).toEqual(new Set(['EINVAL']));
    }
    expectUntouched();
  });

  test('a symbolic link is never followed', async () => {
    const { path, outside, expectUntouched } = folders();
    await using guest = await mount(path, { xattr: true });
    const toFolder = (await guest.symlink(ROOT, 'folder', outside)).node;
    const toFile = (await guest.symlink(ROOT, 'file', '../outside/file')).node;
    const xattr = [fuse.SetXattrIn.encode({ size: 0 }), z('user.a')];
    const calls = [
      guest.lookup(toFolder, 'file'),
      guest.openDir(toFolder),
      guest.create(toFolder, 'new'),
      guest.rename(ROOT, 'd', toFolder, 'new'),
      guest.unlink(toFolder, 'file'),
      guest.open(toFile, 2),
      guest.create(ROOT, 'file', { flags: 0o1102 }),
      guest.change(toFile, { mode: 0o777 }),
      guest.change(toFile, { size: 0 }),
      guest.call(Opcode.SetXattr, toFile, xattr),
    ];
    expect(await Promise.all(calls.map(outcome))).not.toContain('ok');
    await guest.change(toFile, { mtime: 1, uid: 0 });
    expect((await guest.link(toFile, ROOT, 'second')).mode).toBe(FileType.Link | 0o777);
    expectUntouched();
  });

  test('a folder that the host moves out is out of reach', async () => {
    const { path, outside } = folders();
    await using guest = await mount(path);
    const [folder, file] = [await guest.walk('d'), await guest.walk('d/file')];
    host.renameSync(`${path}/d`, `${outside}/d`);
    host.symlinkSync(`${outside}/d`, `${path}/d`);
    const calls = [guest.open(file), guest.create(folder, 'new'), guest.lookup(folder, 'file')];
    expect(await Promise.all(calls.map(outcome))).toEqual(['ESTALE', 'ESTALE', 'ENOENT']);
  });

  test('nothing outside is reached while host and guest swap folders for links', async () => {
    const { path, outside, expectUntouched } = folders();
    host.symlinkSync(outside, `${path}/link`);
    host.symlinkSync(`${outside}/file`, `${path}/d/link`);
    const script = `
      const { openSync, renameSync } = require('node:fs');
      // By its name, this script would itself follow the link out.
      const d = '/proc/self/fd/' + openSync('d');
      const move = (a, b) => { try { renameSync(a, b); } catch {} };
      const swap = (a, b) => { move(a, a + '~'); move(b, a); move(a + '~', b); };
      const pause = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 0.2);
      console.log('swapping');
      for (;;) { swap(d + '/file', d + '/link'); pause(); swap('d', 'link'); pause(); }`;
    const swapper = spawn(process.execPath, ['-e', script], { cwd: path, timeout: 60_000 });
    const ended = once(swapper, 'exit');
    onTestFinished(() => (swapper.kill(), ended));
    await once(swapper.stdout, 'data');
    await using guest = await mount(path);
    const seen = new Set();
    const attempt = async (name, i) => {
      const folder = await guest.walk(name);
      const { node, size } = await guest.lookup(folder, 'file');
      const calls = [
        guest.readFile(node).then((text) => seen.add(text)),
        guest.change(node, { mode: 0o666, size: 6, mtime: i }),
        guest.mkdir(folder, 'new').then(() => guest.rmdir(folder, 'new')),
        guest.link(node, ROOT, 'hard').then(() => guest.unlink(ROOT, 'hard')),
        guest.rename(ROOT, 'd', ROOT, 'link', RenameFlag.Exchange),
      ];
      await Promise.all(calls.map(outcome));
      seen.add(size);
    };
    for (let i = 0; i < 150 || !seen.has('inside'); i++) {
      await Promise.all(['d', 'link'].map((name) => outcome(attempt(name, i))));
    }
    expect([seen.has('private!!'), seen.has(9)]).toEqual([false, false]);
    expectUntouched();
  });

  test('HostFolder keeps to its folder for any caller', async () => {
    const { path, outside, expectUntouched } = folders();
    host.symlinkSync(outside, `${path}/link`);
    using folder = HostFolder.open(path);
    const read = (each) => outcome(folder.openFile(each, { write: true }));
    const paths = ['/../outside/file', `/${outside}/file`, '/link/file', '/d/file\0', '/link'];
    expect(await Promise.all(paths.map(read))).toEqual([
      'EXDEV',
      'EXDEV',
      'ENOENT',
      'EINVAL',
      'EINVAL',
    ]);
    expect(await outcome(folder.remove('/..', true))).toBe('EINVAL');
    expect(await outcome(folder.update('/..', { mode: 0 }))).toBe('EXDEV');
    expect(await read(`/${'é/'.repeat(1500)}`)).toBe('ENAMETOOLONG');
    expectUntouched();
  });

  test('no device node is made, no pipe opened, and no set-user-ID bit set unasked', async () => {
    const { path } = folders();
    await using guest = await mount(path);
    expect(await outcome(guest.mknod(ROOT, 'null', 0o20666))).toBe('EPERM');
    const pipe = await guest.mknod(ROOT, 'pipe', FileType.Pipe | 0o600);
    expect(await outcome(guest.open(pipe.node))).toBe('EINVAL');
    const { node, handle } = await guest.create(ROOT, 'a', { mode: 0o6755 });
    const mode = () => host.statSync(`${path}/a`).mode & 0o7777;
    const modes = [mode()];
    modes.push(await guest.change(node, { mode: 0o6711 }).then(mode));
    await guest.release(handle);
    modes.push(await guest.change(node, { mode: 0o6700 }).then(mode));
    await using trusted = await mount(path, { setuid: true });
    modes.push(await trusted.change(await trusted.walk('a'), { mode: 0o4755 }).then(mode));
    expect(modes).toEqual([0o755, 0o711, 0o700, 0o4755]);
  });
});

test('a read-only folder refuses every change', async () => {
  const { path } = folders();
  await using guest = await mount(path, { readonly: true, xattr: true });
  const [folder, file] = [await guest.walk('d'), await guest.walk('d/file')];
  const handle = await guest.open(file);
  const calls = [
    guest.open(file, 1),
    guest.create(ROOT, 'a'),
    guest.mkdir(ROOT, 'a'),
    guest.symlink(ROOT, 'a', 'b'),
    guest.link(file, ROOT, 'a'),
    guest.unlink(folder, 'file'),
    guest.rename(ROOT, 'd', ROOT, 'e'),
    guest.change(file, { size: 0 }),
    guest.change(file, { mode: 0 }),
    guest.call(Opcode.RemoveXattr, file, [z('user.a')]),
  ];
  expect(new Set(await Promise.all(calls.map(outcome)))).toEqual(new Set(['EROFS']));
  expect(await outcome(guest.write(handle, 0, 'x'))).toBe('EBADF');
  expect(String(await guest.read(handle))).toBe('inside');
});

test("the host's changes show, and an open file stays the same file", async () => {
  const { path } = folders();
  await using guest = await mount(path, { uid: 1234, gid: 77 });
  const old = await guest.walk('d/file');
  const handle = await guest.open(old);
  await guest.read(handle);
  host.appendFileSync(`${path}/d/file`, ', longer');
  host.writeFileSync(`${path}/new`, 'new');
  host.renameSync(`${path}/new`, `${path}/d/file`);
  expect(await guest.stat(old)).toMatchObject({ size: 14, uid: 1234, gid: 77 });
  expect(String(await guest.read(handle))).toBe('inside, longer');
  expect(await outcome(guest.open(old))).toBe('ESTALE');
  const fresh = await guest.walk('d/file');
  await guest.change(fresh, { uid: 1234, gid: 77 });
  expect(host.statSync(`${path}/d/file`).uid).toBe(process.geteuid());
  expect(await guest.readFile(fresh)).toBe('new');
});

test('extended attributes of the user namespace are shared when asked', async (t) => {
  await using guest = await mount(scratch(), { xattr: true });
  const set = (name) =>
    guest.call(Opcode.SetXattr, ROOT, [fuse.SetXattrIn.encode({ size: 2 }), z(name), z('v')]);
  const get = (size) =>
    guest.call(Opcode.GetXattr, ROOT, [fuse.Size.encode({ size }), z('user.a')]);
  if ((await outcome(set('user.a'))) !== 'ok') t.skip('the temporary folder has no user xattrs');
  expect(await outcome(set('trusted.a'))).toMatch(/ENOTSUP|EOPNOTSUPP/);
  expect([fuse.Size.read(await get(0)).size, await outcome(get(1))]).toEqual([2, 'ERANGE']);
  expect(await get(9)).toEqual(z('v'));
  expect(await guest.call(Opcode.ListXattr, ROOT, [fuse.Size.encode({ size: 99 })])).toEqual(
    z('user.a'),
  );
  await guest.call(Opcode.RemoveXattr, ROOT, [z('user.a')]);
  expect(await outcome(get(9))).toBe('ENODATA');
});

test('removed files leave nothing on the host, after a close, a reset or a kill', async () => {
  const path = scratch();
  await using guest = await mount(path);
  const openRemoved = async () => {
    const { handle } = await guest.create(ROOT, 'a');
    await guest.unlink(ROOT, 'a');
    return handle;
  };
  const handle = await openRemoved();
  const [kept] = host.readdirSync(path);
  expect(await outcome(guest.lookup(ROOT, kept))).toBe('ENOENT');
  expect(await outcome(guest.unlink(ROOT, kept))).toBe('EPERM');
  await guest.release(handle);
  await openRemoved();
  await guest.driver.reset();
  expect(host.readdirSync(path)).toEqual([]);
  host.writeFileSync(`${path}/${kept}`, 'as a killed process leaves it');
  host.writeFileSync(`${path}/.belltrap-removed-not`, '');
  await guest.init();
  expect(host.readdirSync(path)).toEqual(['.belltrap-removed-not']);
});

test('open files are closed when the guest lets go', async () => {
  const { path } = folders();
  await using guest = await mount(path);
  const openHere = () =>
    descriptorTargets('self').filter((target) => target.startsWith(`${path}/`));
  const file = await guest.walk('d/file');
  await guest.readFile(file);
  await guest.list(await guest.walk('d'));
  await guest.change(file, { size: 1, mode: 0o600 });
  await guest.open(file);
  expect(openHere()).toHaveLength(1);
  await guest.call(Opcode.Destroy, 0);
  expect(openHere()).toEqual([]);
});

test.for([
  [{ path: '/no/such/folder' }, 'cannot open the folder /no/such/folder: no such file'],
  [{ path: process.execPath }, 'not a directory'],
  [{}, 'give either path'],
  [{ path: '.', memory: '1M' }, 'give either path'],
  [{ memory: '1M', readonly: true }, 'need a path'],
  [{ memory: '1M', tag: 'é'.repeat(19) }, 'from 1 to 36 bytes'],
])('refuses the options %j', async ([options, reason]) => {
  await expect(FuseClient.mount(fs, { tag: 'test', ...options })).rejects.toThrow(reason);
});
