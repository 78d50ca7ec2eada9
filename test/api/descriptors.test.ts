import { expect, test } from 'vitest';
import { eventually } from '../helpers/embedded-vm.js';
import { startMonitor, tinyVm } from '../helpers/monitor.js';
import { needs } from '../helpers/needs.js';
import { networkNamespace } from '../helpers/netns.js';
import { CLI } from '../helpers/process.js';

/** Makes a TAP that lasts while it is open, as descriptor 9 of the command that follows. */
const WITH_TAP = `import fcntl, os, struct, sys
os.dup2(os.open('/dev/net/tun', os.O_RDWR), 9)
fcntl.ioctl(9, 0x400454ca, struct.pack('16sH22x', b'sent0', 0x5002))
os.execv(sys.argv[1], sys.argv[1:])`;

test('a TAP sent with add-net serves the guest, and is closed with the VM', async (t) => {
  needs(t, '/dev/kvm', 'python3');
  const [network, { socket, put, get }] = await Promise.all([networkNamespace(t), startMonitor()]);
  await put('vm.create', { ...tinyVm(), net: [] });
  const remote = [process.execPath, CLI, 'remote', '--api-socket', socket, 'add-net', 'fd=[9]'];
  const sender = network.launch(['python3', '-c', WITH_TAP, ...remote]);
  expect(await sender.exited).toMatchObject({ status: 0, stderr: '' });
  expect(await put('vm.boot')).toMatchObject({ status: 204, body: undefined });
  expect((await get('vm.counters')).body).toHaveProperty('_net0');
  expect(network.sh('ip link')).toMatch(/sent0/);
  await put('vm.delete');
  await eventually(() => expect(network.sh('ip link')).not.toMatch(/sent0/));
});
