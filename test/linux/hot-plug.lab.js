// The host's side of hot-plug.test.ts. Every command goes through curl.
import { execFileSync } from 'node:child_process';
import { existsSync, writeFileSync } from 'node:fs';
import { belltrap, connectSession, report } from '../helpers/lab/inside.js';

const MiB = 2 ** 20;

function curl(command, body) {
  const args = ['-sS', '--fail-with-body', '--unix-socket', 'api.sock'];
  if (!/ping|info/.test(command)) args.push('-X', 'PUT');
  if (body) args.push('-H', 'Content-Type: application/json', '-d', JSON.stringify(body));
  try {
    const answer = execFileSync('curl', [...args, `http://localhost/api/v1/${command}`]);
    return answer.length > 0 ? JSON.parse(answer) : undefined;
  } catch (error) {
    throw new Error(`${command}: ${error.stdout}`);
  }
}

const monitor = belltrap(['run', '--api-socket', 'api.sock', '--event-monitor', 'fd=1']);
await monitor.expect('"starting"');
await connectSession('api.sock');
writeFileSync('disk', 'hot-plugged\n'.padEnd(MiB));
curl('vm.create', {
  payload: JSON.parse(process.argv[2]),
  cpus: { boot_vcpus: 1, max_vcpus: 2 },
  memory: { size: 192 * MiB, hotplug_size: 1024 * MiB },
  serial: { mode: 'Socket', socket: 'serial.sock' },
  console: { mode: 'Off' },
});
curl('vm.boot');
const guest = await connectSession('serial.sock');
await guest.result('booted');

report('added', curl('vm.add-disk', { path: 'disk' }));
curl('vm.add-net', { id: 'card', tap: 'hot0', ip: '10.7.0.1', mac: '2e:00:00:00:00:07' });
await guest.result('ping');
curl('vm.resize-disk', { id: '_disk0', desired_size: 2 * MiB });
await guest.result('sectors');
curl('vm.remove-device', { id: 'card' });
await monitor.expect('device-removed');
report('tap', existsSync('/sys/class/net/hot0'));

curl('vm.resize', { desired_vcpus: 2, desired_ram: 320 * MiB });
await guest.result('grown');
curl('vm.pause');
curl('vm.resume');
curl('vm.resize', { desired_vcpus: 1, desired_ram: 192 * MiB });
await guest.result('shrunk');
report('actual', curl('vm.info').memory_actual_size / MiB);
curl('vm.resize', { desired_vcpus: 2 });
await guest.result('again');
curl('vm.resize', { desired_vcpus: 1, desired_ram: 320 * MiB });
await guest.result('waiting');
curl('vm.nmi');
await guest.result('nmi');

curl('vm.reboot');
await guest.result('kept');
curl('vm.remove-device', { id: '_disk0' });
await guest.result('left');
await monitor.expect('device-removed');
curl('vm.power-button');
await guest.result('button');
await monitor.expect('"shutdown"');
curl('vm.delete');
curl('vmm.shutdown');
report('status', await monitor.exited());
