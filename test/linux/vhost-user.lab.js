// Starts the back ends of vhost-user.test.ts, and the monitor on real KVM.
import { copyFileSync, mkdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { startVhostUser } from 'belltrap';
import { belltrap, LAB_DEADLINE_MS, ProcessSession, report } from '../helpers/lab/inside.js';
import { isListeningAt } from '../helpers/listening.js';

const [kernel, cmdline] = process.argv.slice(2);
const start = (command, line) =>
  new ProcessSession(command, line.split(' '), { echo: true, timeout: LAB_DEADLINE_MS });
const storage = () =>
  start(
    'qemu-storage-daemon',
    '--blockdev driver=file,node-name=f,filename=disk.img --export type=vhost-user-blk,id=e,' +
      'node-name=f,writable=on,num-queues=4,addr.type=unix,addr.path=disk.sock',
  );
const beside = (name) => fileURLToPath(new URL(name, import.meta.url));

mkdirSync('shared');
mkdirSync('/var/run', { recursive: true });
copyFileSync('seed', 'shared/seed');
const first = storage();
start('/usr/lib/qemu/virtiofsd', '--socket-path=fs.sock -o source=/lab/shared -o sandbox=chroot');
await startVhostUser(beside('arp-device.js'), { socket: 'net.sock', mode: 'client' });
await startVhostUser(beside('fill-device.js'), { socket: 'fill.sock', options: { fillByte: 66 } });
while (!['disk.sock', 'fs.sock'].every((path) => isListeningAt(path))) await sleep(100);

const monitor = belltrap([
  ...['run', '--hypervisor', 'kvm', '--kernel', kernel, '--initramfs', 'initramfs'],
  ...['--cmdline', cmdline, '--serial', 'tty', '--console', 'off', '--cpus', 'boot=2'],
  ...['--memory', 'size=192M', '--disk', 'vhost_user=on,socket=disk.sock,num_queues=2'],
  ...['--net', 'vhost_user=on,socket=net.sock,vhost_mode=server,mac=2e:00:00:00:00:01,mtu=1400'],
  ...['--fs', 'tag=shared,socket=fs.sock'],
  ...['--generic-vhost-user', 'device_type=rng,socket=fill.sock,queue_sizes=[64]'],
]);
await monitor.expect('restart?');
first.kill();
await first.exited();
monitor.send('go\n');
storage();
report('status', await monitor.exited());
process.exit(0);
