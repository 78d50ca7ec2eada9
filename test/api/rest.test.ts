import { once } from 'node:events';
import { closeSync, openSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { RestClient } from '../../src/api/rest/rest-client.js';
import { listenUnix } from '../../src/sys/unix-socket.js';
import { eventually } from '../helpers/embedded-vm.js';
import { http, startMonitor, tinyVm } from '../helpers/monitor.js';
import { needs } from '../helpers/needs.js';
import { belltrap } from '../helpers/process.js';
import { childrenOf } from '../helpers/processes.js';
import { scratch } from '../helpers/scratch.js';

const eventsIn = (file) =>
  readFileSync(file, 'utf8')
    .split('\n\n')
    .slice(0, -1)
    .map((each) => JSON.parse(each).event);

test('headers, statuses and error bodies are those of Cloud Hypervisor', async () => {
  const { socket, get, put, child } = await startMonitor();
  expect(statSync(socket).mode & 0o777).toBe(0o600);
  expect(await get('vmm.ping')).toMatchObject({
    body: { pid: child.pid },
    rawHeaders: expect.arrayContaining(['Cloud Hypervisor API', 'Content-Length']),
  });
  const BAD_JSON = 'Failed to deserialize JSON';
  for (const [response, status, ...body] of [
    [get('vm.info'), 404, 'Error from API', 'The VM info is not available', 'VM is not created'],
    [get('vm.nothing'), 404, 'Not Found'],
    [get('vm.boot'), 400, 'Bad Request'],
    [put('vm.boot', {}), 400, 'Bad Request'],
    [put('vm.add-disk'), 400, 'Bad Request'],
    [put('vm.create', '{\n "a" 1}'), 400, BAD_JSON, 'line 2, column 6: colon expected'],
    [put('vm.create', { memory: {} }), 400, BAD_JSON, 'memory.size is missing'],
    [put('vm.create', { tpm: {} }), 400, BAD_JSON, 'tpm is not supported: leave it out'],
  ]) {
    expect(await response).toMatchObject({ status, body });
  }
  expect((await put('vm.create', { unheard_of: 1 })).status).toBe(204);
  expect((await put('vm.boot')).status).toBe(400);
  expect((await get('openapi.json')).body.paths).toHaveProperty(['/vm.boot', 'put']);
});

test('stalled and rude clients hold up nobody, and leave no descriptor', async () => {
  const { socket, get, child } = await startMonitor();
  const open = () => readdirSync(`/proc/${child.pid}/fd`).length;
  const before = open();
  const start = 'PUT /api/v1/vm.create HTTP/1.1\r\nContent-Length:';
  const deaf = 'GET /api/v1/openapi.json HTTP/1.1\r\n\r\n'.repeat(30);
  const clients = ['', 'GET /api', `${start} 9\r\n\r\n{`, deaf, '\0\xff'].map((bytes) => {
    const client = connect(socket).on('error', () => {});
    client.write(bytes);
    return client;
  });
  expect((await get('vmm.ping')).status).toBe(200);
  const huge = connect(socket).end(`${start} 5000000\r\n\r\n${' '.repeat(5e6)}`);
  expect(await text(huge)).toMatch(/^HTTP\/1.1 400[^]*at most 4 MiB/);
  using client = new RestClient(socket);
  await expect(client.call('vm.boot', undefined, [1, 2])).rejects.toThrow(/takes no descriptors/);
  await client.watch(() => {});
  client[Symbol.dispose]();
  for (const each of clients) each.destroy();
  await eventually(() => expect(open()).toBeLessThanOrEqual(before));
});

test('a live socket is refused, a stale one is replaced, and the default one is removed', async () => {
  const first = await startMonitor(['--event-monitor', 'path=events']);
  const { cwd } = first;
  const second = belltrap(['--api-socket', 'api', '--event-monitor', 'events'], { cwd });
  expect(await second.exited).toMatchObject({ status: 1, stderr: expect.stringMatching(/in use/) });
  expect(eventsIn(`${cwd}/events`)).toEqual(['starting']);
  first.child.kill('SIGKILL');
  await first.exited;
  await startMonitor([], { cwd });

  const folder = scratch();
  const bare = belltrap(['run'], { env: { ...process.env, XDG_RUNTIME_DIR: folder } });
  await eventually(() => http(`${folder}/belltrap.${bare.child.pid}`, 'PUT', 'vmm.shutdown'));
  expect([(await bare.exited).status, readdirSync(folder)]).toEqual([0, []]);
});

test('the socket and the event monitor can be descriptors', async () => {
  const folder = scratch();
  const fds = [listenUnix(`${folder}/api`), openSync(`${folder}/events`, 'w')];
  onTestFinished(() => fds.forEach((fd) => closeSync(fd)));
  const stdio = ['ignore', 'pipe', 'pipe', ...fds];
  const { exited } = belltrap(['--api-socket', 'fd=3', '--event-monitor', 'fd=4'], { stdio });
  expect((await http(`${folder}/api`, 'PUT', 'vmm.shutdown')).status).toBe(200);
  expect((await exited).status).toBe(0);
  expect(eventsIn(`${folder}/events`)).toEqual(['starting', 'shutdown']);
});

test('a power-off ends the monitor, unless it has --no-shutdown', async (t) => {
  needs(t, '/dev/kvm');
  const cwd = scratch();
  writeFileSync(`${cwd}/vm.json`, JSON.stringify(tinyVm()));
  const flags = ['--config', 'vm.json', '--cmdline', 'program=power-off', '--no-shutdown'];
  const [stays, ends] = await Promise.all([startMonitor(flags, { cwd }), startMonitor()]);
  await ends.put('vm.create', tinyVm('power-off'));
  await ends.put('vm.boot');
  await eventually(async () => expect(await stays.state()).toBe('Created'));
  expect([(await ends.exited).status, stays.child.exitCode]).toEqual([0, null]);
});

test(
  'fifty clients at once leave a state that agrees with the events',
  { timeout: 180_000 },
  async (t) => {
    needs(t, '/dev/kvm');
    const { put, state, cwd, child } = await startMonitor(['--event-monitor', 'events'], {
      timeout: 180_000,
    });
    const script = ['create', 'boot', 'pause', 'resume', 'pause', 'resume'];
    const extras = { 7: ['shutdown', 'delete'], 20: ['reboot'], 30: ['delete'] };
    const done = { boot: 0, pause: 0, resume: 0, reboot: 0 };
    const client = async (_, n) => {
      for (const name of [...script, ...(extras[n] ?? []), ...script.slice(0, 4)]) {
        const { status } = await put(`vm.${name}`, name === 'create' ? tinyVm() : undefined);
        expect([204, 404, 500]).toContain(status);
        if (status === 204 && name in done) done[name]++;
      }
    };
    await Promise.all(Array.from({ length: 50 }, client));
    const events = eventsIn(`${cwd}/events`);
    const count = (name) => events.filter((event) => event === name).length;
    expect(['booted', 'paused', 'resumed', 'rebooted'].map(count)).toEqual(Object.values(done));
    expect(events.join()).not.toMatch(/pausing,(?!paused)|resuming,(?!resumed)|paused,pausing/);
    expect(await state()).toBe('Running');
    await put('vm.delete');
    await eventually(() => expect(childrenOf(child.pid)).toEqual([]));
    child.kill('SIGTERM');
    expect(await once(child, 'exit')).toEqual([0, null]);
  },
);
