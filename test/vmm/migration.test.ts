// Live migration, with the embedded guest on this host's KVM. test/linux has the long runs.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, existsSync, truncateSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { blankDisk, bootVm, eventually, goesOn, holdings } from '../helpers/embedded-vm.js';
import * as migration from '../helpers/migration.js';
import { needs } from '../helpers/needs.js';
import { scratch } from '../helpers/scratch.js';

const { isSignal, move, relayTo, sendTo, socketUrl, tcpUrl, waitingAt } = migration;

beforeEach((t) => needs(t, '/dev/kvm'));

test('memory is the same on both sides of a handover, though a device was writing to it', async () => {
  const vm = await bootVm('churn');
  await goesOn(vm);
  const [before, digests] = [holdings(), migration.digestsAtHandover()];
  const second = await move(vm, { url: await tcpUrl() });
  await goesOn(vm);
  await move(second, { to: vm });
  await goesOn(vm);
  expect(digests).toEqual([0, 0, 2, 2].map((index) => digests[index]));
  expect(digests[0]).not.toBe(digests[2]);
  const progress = second.events.filter(({ event }) => event === 'progress').at(-1).properties;
  expect(progress).toMatchObject({ operation: 'send-migration', done: progress.total });
  await eventually(() => expect(holdings()).toEqual(before));
});

test('local=on copies nothing, and passes on the lock, the sockets and an ephemeral disk', async () => {
  const [path, socket] = [blankDisk(), join(scratch(), 'console')];
  const vm = await bootVm('disk', {
    disks: [{ path: blankDisk(), ephemeral: true }, { path }],
    console: { mode: 'Socket', socket },
  });
  await goesOn(vm);
  const [url, other] = [socketUrl(), await bootVm('idle')];
  const next = await waitingAt(url);
  const outcome = await sendTo(vm, url, { local: true });
  expect(Number(outcome.bytes), outcome.reason).toBeLessThan(32_768);
  await goesOn(vm, /(round \d+\n[^]*){5}/);
  await expect(other.send('vm.add-disk', { path })).rejects.toThrow(/is in use/);
  const client = connect(socket);
  await once(client, 'connect');
  client.destroy();
  await next.send('vm.delete');
  expect(existsSync(socket)).toBe(false);
});

test('a destination that cannot take the VM says why, and the source runs on with its lock', async () => {
  const [path, larger, url] = [blankDisk(), blankDisk(), socketUrl()];
  truncateSync(larger, 2 ** 21);
  const vm = await bootVm('disk', { disks: [{ path }] });
  for (const [other, reason] of [
    [`${path}.missing`, /gave up: .*no such file/],
    [larger, /gave up: _disk0: .*had 1048576 bytes/],
  ]) {
    const next = await waitingAt(url, { paths: [{ id: '_disk0', path: other }] });
    expect((await sendTo(vm, url)).reason).toMatch(reason);
    expect([await next.received, await next.state()]).toEqual([expect.any(Error), 'none']);
    await goesOn(vm);
    // Had it missed the source's last word, it would go on listening for that.
    await next.loop[Symbol.asyncDispose]();
  }
  await expect(vm.send('vm.add-disk', { path })).rejects.toThrow(/is in use/);
  for (const [request, message] of [
    [{ destination_url: url }, /cannot connect to unix:/],
    [{ destination_url: 'tcp:nowhere' }, /is no address/],
    [{ destination_url: await tcpUrl(), local: true }, /needs a unix: address/],
    [{ destination_url: await tcpUrl(), tls_dir: scratch() }, /ca-cert.pem: no such file/],
  ]) {
    await expect(vm.send('vm.send-migration', request)).rejects.toThrow(message);
  }
});

test('whichever word of the handover is lost, exactly one guest runs', async () => {
  const first = await bootVm('churn');
  for (const [lost, event, states] of [
    ['go', 'migration-failed', ['Running', 'none']],
    ['arrived', 'migration-finished', ['none', 'Running']],
  ]) {
    const url = await tcpUrl();
    const next = await waitingAt(url);
    const relay = await relayTo(url, (bytes) => (isSignal(bytes, lost) ? 0 : undefined));
    expect(await sendTo(first, relay)).toMatchObject({ event });
    expect([await first.state(), await next.state()]).toEqual(states);
    await goesOn(first);
  }
});

test('a migration that does not end in time is cancelled, and meanwhile only queries are taken', async () => {
  const vm = await bootVm('churn');
  const url = socketUrl();
  const deaf = createServer((socket) => socket.resume()).listen(url.slice('unix:'.length));
  await vm.send('vm.send-migration', { destination_url: url, timeout_s: 1 });
  await expect(vm.send('vm.pause')).rejects.toThrow(/migration is under way/);
  expect((await vm.event('migration-failed')).reason).toMatch(/within 1 s/);
  deaf.close();
  await goesOn(vm);
});

function certificates() {
  const folder = scratch();
  const make = (name, ...more) => {
    const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes'];
    const files = ['-keyout', `${name}-key.pem`, '-out', `${name}-cert.pem`];
    const args = ['req', '-x509', ...key, ...files, '-subj', `/CN=${name}`, ...more];
    execFileSync('openssl', args, { cwd: folder, stdio: 'pipe' });
  };
  const signed = ['-CA', 'ca-cert.pem', '-CAkey', 'ca-key.pem'];
  make('ca');
  make('server', ...signed, '-addext', 'subjectAltName=IP:127.0.0.1');
  make('client', ...signed);
  return folder;
}

test('over TLS each side needs a certificate that the other trusts; a paused VM stays paused', async (t) => {
  needs(t, 'openssl');
  const [ours, theirs, url] = [certificates(), certificates(), await tcpUrl()];
  const vm = await bootVm('churn', { transport: 'Mmio' });
  await vm.send('vm.pause');
  const next = await waitingAt(url, { tls_dir: ours });
  await expect(sendTo(vm, url, { tls_dir: theirs })).rejects.toThrow(/certificate/);
  copyFileSync(join(ours, 'ca-cert.pem'), join(theirs, 'ca-cert.pem'));
  for (const request of [{ tls_dir: theirs }, {}]) {
    expect(await sendTo(vm, url, request)).toMatchObject({ event: 'migration-failed' });
  }
  expect(await sendTo(vm, url, { tls_dir: ours })).toMatchObject({ event: 'migration-finished' });
  expect(await next.state()).toBe('Paused');
  await next.send('vm.resume');
  await goesOn(vm);
});
