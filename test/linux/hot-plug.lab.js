// The host's side of hot-plug.test.ts. Every command goes through curl.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { startMonitor } from '../helpers/lab/api.js';
import { connectSession, report } from '../helpers/lab/inside.js';

const MiB = 2 ** 20;

const monitor = await startMonitor('api', '--no-shutdown');
const curl = monitor.api;
writeFileSync('disk', 'hot-plugged\n'.padEnd(MiB));
await curl('vm.create', {
  payload: JSON.parse(process.argv[2]),
  cpus: { boot_vcpus: 1, max_vcpus: 2 },
  memory: { size: 192 * MiB, hotplug_size: 1024 * MiB },
  serial: { mode: 'Socket', socket: 'serial.sock' },
  console: { mode: 'Off' },
});
await curl('vm.boot');
const guest = await connectSession('serial.sock');
await guest.result('booted');

report('added', await curl('vm.add-disk', { path: 'disk' }));
await curl('vm.add-net', { id: 'card', tap: 'hot0', ip: '10.7.0.1', mac: '2e:00:00:00:00:07' });
await guest.result('ping');
await curl('vm.resize-disk', { id: '_disk0', desired_size: 2 * MiB });
await guest.result('sectors');
await curl('vm.remove-device', { id: 'card' });
await monitor.expect('device-removed');
report('tap', existsSync('/sys/class/net/hot0'));

await curl('vm.resize', { desired_vcpus: 2, desired_ram: 320 * MiB });
await guest.result('grown');
await curl('vm.pause');
mkdirSync('small');
execFileSync('mount', ['-t', 'tmpfs', '-o', 'size=1M', 'small', 'small']);
const full = await curl('vm.snapshot', { destination_url: 'file://small/saved' }).catch(String);
report('full', `${full} [${readdirSync('small')}]`);
await curl('vm.resume');
await curl('vm.resize', { desired_vcpus: 1, desired_ram: 192 * MiB });
await guest.result('shrunk');
report('actual', (await curl('vm.info')).memory_actual_size / MiB);
await curl('vm.resize', { desired_vcpus: 2 });
await guest.result('again');
await curl('vm.resize', { desired_vcpus: 1, desired_ram: 320 * MiB });
await guest.result('waiting');
await curl('vm.nmi');
await guest.result('nmi');

await curl('vm.reboot');
await guest.result('kept');
await curl('vm.remove-device', { id: '_disk0' });
await guest.result('left');
await monitor.expect('device-removed');
await curl('vm.power-button');
await guest.result('button');
await monitor.expect('"shutdown"');
await curl('vm.delete');
await curl('vmm.shutdown');
report('status', await monitor.exited());
