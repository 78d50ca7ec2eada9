// Runs the guest of fs.test.ts, in the lab or on the host, and replaces or kills its device on cue.
import { mkdirSync, readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { ControlLoop } from '../../dist/vmm.js';
import { connectSession, report } from '../helpers/lab/inside.js';
import { describeTree } from './fs-tree.js';

const [hypervisor, kernel, initramfs, cmdline] = process.argv.slice(2);
const onKvm = hypervisor === 'Kvm';
const example = fileURLToPath(new URL('../../examples/function-folder.ts', import.meta.url));
const loop = new ControlLoop();
mkdirSync('work');
await loop.send('vm.create', {
  hypervisor,
  payload: { kernel, initramfs, cmdline: `${cmdline} hypervisor=${hypervisor}` },
  memory: { size: 384 * 2 ** 20 },
  serial: { mode: 'Socket', socket: 'serial.sock' },
  console: { mode: 'Off' },
  fs: [
    { tag: 'usr', path: '/usr', readonly: true, cache: 'Always' },
    // Each request is slow in the lab, so the guest there caches all that it can.
    { tag: 'work', path: 'work', id: 'work', cache: onKvm ? 'Always' : 'Auto' },
    ...(onKvm ? [] : [{ tag: 'memory', memory: 2 ** 25 }]),
  ],
  components: [{ module: example }],
});
await loop.send('vm.boot');
const guest = await connectSession('serial.sock');
const pid = async () => (await loop.send('vm.info')).device_tree.work.pid;

if (onKvm) {
  await guest.expect('replace?');
  const before = await pid();
  await loop.send('vm.restart-device', { id: 'work' });
  report('new_process', before !== (await pid()));
  guest.send('\n');
}

await guest.expect('kill?');
const killed = await pid();
process.kill(killed, 'SIGKILL');
while ([killed, undefined].includes(await pid())) await sleep(200);
guest.send('\n');

await guest.result(onKvm ? 'remount' : 'rebooted');
await loop.guestStopped();
await loop[Symbol.asyncDispose]();
report('tree', describeTree('work/tree'));
report('left', readdirSync('work').sort().join(' '));
process.exit(0);
