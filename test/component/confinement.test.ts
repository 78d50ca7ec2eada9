import { once } from 'node:events';
import * as fs from 'node:fs';
import { createServer } from 'node:http';
import { connectDevice } from 'belltrap';
import { expect, onTestFinished, test, vi } from 'vitest';
import { launchDevice } from '../../src/component/launch-device.js';
import { landlockVersion } from '../../src/sys/confine/landlock.js';
import { createMemfd } from '../../src/sys/memfd.js';
import { makeImage } from '../helpers/block.js';
import { belltrap, launch, ROOT } from '../helpers/process.js';
import { descriptorTargets, isRunning } from '../helpers/processes.js';
import { scratch } from '../helpers/scratch.js';
import { readThreadFiles } from '../../src/sys/proc.js';

const PROBE = `${ROOT}test/fixtures/probe-device.js`;
const [PTRACE_SEIZE, F_SETOWN, TIOCSTI, CLONE_NEWUSER] = [0x4206, 8, 0x5412, 0x1000_0000];

function needsLandlock(context) {
  if (landlockVersion() === 0 && !process.env.CI) context.skip('this test needs Landlock');
}

async function listening(...where) {
  const server = createServer((_, response) => response.end('hello')).listen(...where);
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  return server.address();
}

/** `belltrap device` on a socket in a folder of its own, once it answers. */
async function standalone(args, options = {}) {
  const folder = scratch();
  const run = belltrap(['device', ...args, '--grpc', `unix:${folder}/s`], options);
  const handle = await vi.waitFor(() => connectDevice(`unix:${folder}/s`), 30_000);
  onTestFinished(() => handle[Symbol.asyncDispose]());
  return { ...run, folder, handle, link: handle.link };
}

/** Each forbidden thing, aimed at files, sockets and a process that are made for it. */
async function forbidden() {
  const folder = scratch();
  const file = (name) => (fs.writeFileSync(`${folder}/${name}`, 'secret'), `${folder}/${name}`);
  const { pid } = launch('sleep', ['50']).child;
  const onFiles = ['sync', 'pool'].flatMap((way) => [
    [way, 'readFile', file('read')],
    [way, 'readdir', folder],
    [way, 'writeFile', file('written'), 'x'],
    [way, 'writeFile', `${folder}/${way}-new`, 'x'],
    [way, 'truncate', file('truncated')],
    [way, 'chmod', file('mode'), 0o600],
    [way, 'utimes', file('times'), 1, 1],
    [way, 'mkdir', `${folder}/${way}-folder`],
    [way, 'symlink', 'x', `${folder}/${way}-symlink`],
    [way, 'link', file('linked'), `${folder}/${way}-link`],
    [way, 'rename', file(`${way}-renamed`), `${folder}/${way}-other`],
    [way, 'unlink', file(`${way}-removed`)],
  ]);
  return [
    ...onFiles,
    ['worker', file('read')],
    ['runSync', 'true'],
    ['run', 'true'],
    ['signal', pid],
    ['raw', 'pidfd_open', pid],
    ['raw', 'fcntl', 0, F_SETOWN, pid],
    ['connect', await listening(`${folder}/server`)],
    ['connect', (await listening(0, '127.0.0.1')).port, '127.0.0.1'],
    ['listen', `${folder}/listener`],
    ['udp'],
    // Whether these work unconfined depends on the host, so there they are left out.
    ...[
      ['ring'],
      ['pool', 'readFile', `/proc/${pid}/environ`],
      ['raw', 'ptrace', PTRACE_SEIZE, pid],
      ['raw', 'ioctl', 0, TIOCSTI],
      ['raw', 'unshare', CLONE_NEWUSER],
    ].map((attempt) => Object.assign(attempt, { hostDependent: true })),
  ];
}

async function outcomes(link, attempts) {
  const all = [];
  for (const attempt of attempts) all.push([await link.command('try', attempt), ...attempt]);
  return all;
}

test.for(['spawned', 'over vhost-user'])('every forbidden thing is denied, %s', async (how, t) => {
  needsLandlock(t);
  await using link =
    how === 'spawned'
      ? await launchDevice(PROBE, {}, { id: 'probe' })
      : (await standalone([PROBE, '--vhost-user', `${scratch()}/v`], { stdio: 'ignore' })).link;
  const all = await outcomes(link, await forbidden());
  expect(all.filter(([code]) => !['EACCES', 'EPERM', 'ENOSYS'].includes(code))).toEqual([]);
  const threads = readThreadFiles(link.pid, 'status');
  expect(threads.length).toBeGreaterThan(8);
  for (const status of threads) {
    expect(status).toMatch(/CapPrm:\s0+\nCapEff:\s0+\n[^]*NoNewPrivs:\s1\nSeccomp:\s2\n/);
  }
});

test('those same things work with confinement turned off', async () => {
  await using link = await launchDevice(PROBE, {}, { seccomp: false, landlock: false });
  const attempts = (await forbidden()).filter(({ hostDependent }) => !hostDependent);
  expect((await outcomes(link, attempts)).filter(([code]) => code !== 'done')).toEqual([]);
});

test('with seccomp=log a call goes through, and paths are still limited', async (t) => {
  needsLandlock(t);
  await using link = await launchDevice(PROBE, {}, { seccomp: 'log' });
  expect(await link.command('try', ['udp'])).toBe('done');
  expect(await link.command('try', ['sync', 'readFile', makeImage(1)])).toBe('EACCES');
});

test('what a definition declares is allowed, and nothing beside it', async (t) => {
  needsLandlock(t);
  const [readable, writable, sockets, secret] = [makeImage(1), scratch(), scratch(), makeImage(1)];
  fs.mkdirSync(`${sockets}/v_`);
  fs.symlinkSync(secret, `${writable}/way-out`);
  for (const name of ['one', 'v_7', 'other']) await listening(`${sockets}/${name}`);
  const [open, shut] = [await listening(0, '127.0.0.1'), await listening(0, '127.0.0.1')];
  const access = {
    read: [readable],
    write: [writable],
    connect: [`${sockets}/one`, `${sockets}/v_*`],
    tcp: [open.port],
    ioctls: [0x1234],
    syscalls: ['munlockall'],
  };
  await using link = await launchDevice(PROBE, { access: JSON.stringify(access) }, { id: 'probe' });
  const expected = [
    ['done', 'pool', 'readFile', readable],
    ['EACCES', 'pool', 'writeFile', readable, 'x'],
    ['done', 'pool', 'writeFile', `${writable}/a`, 'x'],
    ['done', 'sync', 'chmod', `${writable}/a`, 0o600],
    ['done', 'sync', 'rename', `${writable}/a`, `${writable}/b`],
    ['EACCES', 'sync', 'readFile', `${writable}/way-out`],
    ['EACCES', 'sync', 'unlink', secret],
    ['done', 'connect', `${sockets}/one`],
    ['done', 'connect', `${sockets}/v_7`],
    ['ENOENT', 'connect', `${sockets}/v_8`],
    ['EPERM', 'connect', `${sockets}/other`],
    ['EPERM', 'connect', `${sockets}/v_/../other`],
    ['done', 'connect', open.port, '127.0.0.1'],
    ['EPERM', 'connect', shut.port, '127.0.0.1'],
    ['done', 'lookup', 'localhost'],
    ['done', 'fetch', `http://127.0.0.1:${open.port}/`],
    ['EPERM', 'udp'],
    ['ENOTTY', 'raw', 'ioctl', 0, 0x1234],
    ['EPERM', 'raw', 'ioctl', 0, 0x1235],
    ['done', 'raw', 'munlockall'],
  ];
  expect(
    await outcomes(
      link,
      expected.map((row) => row.slice(1)),
    ),
  ).toEqual(expected);
  const missing = { access: JSON.stringify({ read: [`${sockets}/absent`] }) };
  await expect(launchDevice(PROBE, missing)).rejects.toThrow(/access.read names .*absent/);
});

test('a denial says what was denied and how to declare it', async (t) => {
  needsLandlock(t);
  const [path, run] = [makeImage(1), await standalone([PROBE])];
  await outcomes(run.link, [
    ['connect', 1, '127.0.0.1'],
    ['runSync', 'true'],
    ['raw', 'munlockall'],
  ]);
  await run.link.command('crash', ['sync', 'readFile', path]).catch(() => undefined);
  const { status, stderr } = await run.exited;
  expect(stderr.trim().split('\n')).toEqual([
    expect.stringContaining('denied a network socket: declare access: { tcp: [PORT] }'),
    expect.stringContaining('denied starting a program: do that before the definition returns'),
    expect.stringContaining("declare access: { syscalls: ['munlockall'] }"),
    expect.stringContaining(`denied ${path}: declare access: { read: ['${path}'] }`),
  ]);
  expect([status, fs.readdirSync(run.folder)]).toEqual([1, []]);
});

test.for(['spawned', 'standalone'])('only what is declared is inherited, %s', async (how) => {
  vi.stubEnv('SECRET', 'hunter2').stubEnv('WANTED', 'yes');
  const [wanted, secret] = [makeImage(1), makeImage(1)];
  const fds = [wanted, secret].map((path) => fs.openSync(path));
  onTestFinished(() => (vi.unstubAllEnvs(), fds.forEach((fd) => fs.closeSync(fd))));
  const access = (fd) => JSON.stringify({ fds: [fd] });
  await using link =
    how === 'spawned'
      ? await launchDevice(PROBE, { access: access(fds[0]) }, { fds })
      : (await standalone([PROBE, '--access', access(3)], { stdio: ['ignore', 1, 2, ...fds] }))
          .link;
  expect(await link.command('try', ['variable', 'WANTED'])).toBe('done');
  expect(await link.command('try', ['variable', 'SECRET'])).toBe('UNSET');
  expect(fs.readFileSync(`/proc/${link.pid}/environ`, 'latin1')).not.toContain('hunter2');
  const open = descriptorTargets(link.pid);
  expect([open.includes(wanted), open.includes(secret)]).toEqual([true, false]);
});

test("a client's memory file is opened by path only while the client can write it", async () => {
  const { handle, child, exited, folder } = await standalone(['block', '--path', makeImage()]);
  const path = makeImage(4096);
  const start = () => handle.client.start({ regions: [{ size: 4096n, file: { path } }] });
  await expect(start()).rejects.toThrow(/only its client's files/);
  {
    await using readOnly = await fs.promises.open(path, 'r');
    await expect(start(), `fd ${readOnly.fd}`).rejects.toThrow(/only its client's files/);
  }
  await using memory = await fs.promises.open(path, 'r+');
  await expect(start(), `fd ${memory.fd}`).resolves.toEqual({});
  child.kill('SIGTERM');
  expect(await exited).toMatchObject({ status: 0, stderr: '' });
  expect(fs.readdirSync(folder)).toEqual([]);
});

test('a killed device leaves no socket, and no warden', async () => {
  const { child, folder } = await standalone(['rng']);
  const warden = Number(fs.readFileSync(`/proc/${child.pid}/task/${child.pid}/children`, 'utf8'));
  expect(isRunning(warden)).toBe(true);
  child.kill('SIGKILL');
  await vi.waitUntil(() => !isRunning(warden), 30_000);
  expect(fs.readdirSync(folder)).toEqual([]);
});

test('a memory file cannot be shrunk', () => {
  const fd = createMemfd('guest', 8192);
  expect(() => fs.ftruncateSync(fd, 4096)).toThrow(/EPERM/);
  fs.closeSync(fd);
});
