// The host's side of migration.test.ts.
import { once } from 'node:events';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { startMonitor } from '../helpers/lab/api.js';
import { LAB_DEADLINE_MS, report, Session } from '../helpers/lab/inside.js';

const MiB = 2 ** 20;

/** Waits until a device's counters are as wanted, and gives them. */
async function counters(monitor, id, wanted = (all) => 'requests' in all) {
  for (; ; await sleep(2000)) {
    const all = (await monitor.api('vm.counters'))[id];
    if (wanted(all)) return all;
  }
}

/** fio reads only to verify. */
async function verifies(monitor) {
  const { read_ops: before } = await counters(monitor, '_disk0');
  await counters(monitor, '_disk0', ({ read_ops: now }) => now >= before + 8);
}

async function migrate(source, name, request) {
  const destination = await startMonitor(name);
  const received = destination.api('vm.receive-migration', { receiver_url: 'unix:move' });
  await destination.expect('migration-receive-ready');
  await source.api('vm.send-migration', { destination_url: 'unix:move', ...request });
  await received;
  report(`${name}.source`, await source.exited());
  await verifies(destination);
  return destination;
}

mkdirSync('folder');
writeFileSync('folder/file', 'one\ntwo\n');
for (const name of ['disk', 'pmem']) writeFileSync(name, Buffer.alloc(4 * MiB));
const zone = { id: 'main', size: 384 * MiB, hotplug_size: 256 * MiB };
const first = await startMonitor('first');
await first.api('vm.create', {
  payload: JSON.parse(process.argv[2]),
  cpus: { boot_vcpus: 2, max_vcpus: 2 },
  memory: { size: 0, hotplug_method: 'VirtioMem', zones: [zone] },
  serial: { mode: 'Tty' },
  console: { mode: 'File', file: 'console' },
  disks: [{ path: 'disk' }],
  net: [{ tap: 'move0', ip: '10.8.0.1' }],
  fs: [{ tag: 'folder', path: 'folder' }],
  pmem: [{ file: 'pmem', discard_writes: true }],
  vsock: { cid: 3, socket: 'vsock' },
  balloon: { size: 0 },
});
await first.api('vm.boot');
await first.result('ready');
await counters(first, '_disk0', ({ write_ops: writes }) => writes > 0);
await first.api('vm.pause');
await first.api('vm.resume');
await verifies(first);
report('resets.paused', (await counters(first, '_vsock0')).transport_resets);
await first.api('vm.pause');
await first.api('vm.snapshot', { destination_url: 'file://saved' });
await first.api('vmm.shutdown');
await first.exited();

const restored = await startMonitor('restored');
await restored.api('vm.restore', { source_url: 'file://saved', resume: true });
await verifies(restored);
report('resets.restored', (await counters(restored, '_vsock0')).transport_resets);
const socket = connect(7, '10.8.0.2');
await once(socket, 'connect');
const echo = new Session(socket, socket, { timeout: LAB_DEADLINE_MS });
const talk = (word) => (echo.send(`${word}\n`), echo.expect(word));
await talk('before');

const there = await migrate(restored, 'there', { downtime_ms: 5000 });
await talk('there');
const back = await migrate(there, 'back', { local: true });
await talk('back');
report('echo', echo.log);

await back.api('vm.resize-zone', { id: 'main', desired_ram: zone.size + 16 * MiB });
await back.api('vm.resize', { desired_balloon: MiB });
await counters(back, '__mem_main', ({ plugged_bytes: bytes }) => bytes === 16 * MiB);
// Statistics come only in answer to the buffer that the first monitor's balloon held.
await counters(back, '__balloon', (all) => all.actual_bytes === MiB && all.guest_total_bytes > 0);
report('actual', (await back.api('vm.info')).memory_actual_size / MiB);
socket.end();
await back.result('exit');
await back.exited();
report('console', readFileSync('console', 'utf8'));
