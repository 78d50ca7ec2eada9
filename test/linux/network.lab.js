// The host's part of network.test.ts. It runs in the lab, or in a network namespace of the test's.
import { execSync } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { createServer, get } from 'node:http';
import { buffer, text } from 'node:stream/consumers';
import { vsockHost } from 'belltrap/devices/vsock';
import { belltrap, LAB_DEADLINE_MS, ProcessSession, report } from '../helpers/lab/inside.js';

const [part, hypervisor, cmdline] = process.argv.slice(2);
const peer = (...args) => new ProcessSession('./peer', args, { timeout: LAB_DEADLINE_MS });

/** The driver spins while it waits for a control command, which a busy lab makes look like a lock-up. */
function boot(...devices) {
  return belltrap([
    ...['run', '--hypervisor', hypervisor, '--kernel', 'kernel', '--initramfs', 'initramfs'],
    ...['--cmdline', `console=ttyS0 maxcpus=1 nosoftlockup ${cmdline} part=${part}`],
    ...['--memory', 'size=256M', '--serial', 'tty', '--console', 'off', ...devices],
  ]);
}

/** Kills one of the monitor's own children. */
function killDevice(vm, id) {
  const { pid: monitor } = vm.child;
  const children = readFileSync(`/proc/${monitor}/task/${monitor}/children`, 'utf8').match(/\d+/g);
  const serves = (pid) => readFileSync(`/proc/${pid}/cmdline`, 'utf8').includes(`\0--id=${id}\0`);
  process.kill(Number(children.find(serves)), 'SIGKILL');
}

async function transfer(vm, name, ip, { during } = {}) {
  const server = peer('tcp-serve', ip, during ? '20' : '100');
  await vm.expect(`${name}: ready`);
  await during?.();
  await server.exited();
  report(`${name}-host`, server.log.trim());
}

/** Accepts `count` connections before it answers any, and answers each after its half-close. */
function echoAfter(count) {
  const streams = [];
  return (stream) => {
    if (streams.push(stream) < count) return;
    for (const each of streams) {
      const parts = [];
      each.on('data', (data) => parts.push(data)).on('end', () => each.end(Buffer.concat(parts)));
    }
  };
}

async function dialGuest(vm, vsock, port, count) {
  await vm.expect('listening');
  const streams = await Promise.all(Array.from({ length: count }, () => vsock.connect(port)));
  const echoes = streams.map(async (stream, i) => {
    const message = Buffer.alloc(i === 0 ? 1_000_000 : 20_000, `message ${i};`);
    return (await buffer(stream.end(message))).equals(message);
  });
  return (await Promise.all(echoes)).filter(Boolean).length;
}

const received = (name) =>
  Number(readFileSync('/proc/net/dev', 'utf8').match(`${name}: *(\\d+)`)[1]);

async function asRoot() {
  const vm = boot(
    ...['--cpus', 'boot=2', '--vsock', 'cid=42,socket=vsock', '--net'],
    'tap=on0,ip=10.1.0.1,mask=255.255.255.0,mac=52:54:00:00:00:10,num_queues=4',
    'tap=off0,ip=10.2.0.1,mask=255.255.255.0,mtu=32000,offload_csum=off',
  );
  const vsock = vsockHost('vsock');
  const listeners = [vsock.listen(7, echoAfter(64)), vsock.listen(8, echoAfter(1))];
  const held = new Promise((resolve) => listeners.push(vsock.listen(9, resolve)));
  await vm.expect('configured');
  await transfer(vm, 'offloads-on', '10.1.0.1');
  await transfer(vm, 'offloads-off', '10.2.0.1');

  const before = received('on0');
  const during = async () => {
    while (received('on0') < before + 2e6) await new Promise((wake) => setTimeout(wake, 5));
    killDevice(vm, '_net0');
  };
  await transfer(vm, 'killed', '10.1.0.1', { during });

  report('vsock-in', await dialGuest(vm, vsock, 7, 64));
  await vm.expect('listening');
  const stream = await vsock.connect(80);
  const [response] = await once(get({ path: '/page', createConnection: () => stream }), 'response');
  report('vsock-http', `${response.statusCode} ${await text(response)}`);
  report('vsock-refused', await vsock.connect(81).catch((error) => error.code));

  const old = await held;
  // A request that a kill catches in flight is served again, and would connect anew.
  await once(old, 'data');
  killDevice(vm, '_vsock0');
  await once(old, 'end');
  old.destroy();
  report('vsock-in-after', await dialGuest(vm, vsock, 10, 1));
  vm.send('done\n');
  report('status', await vm.exited());
  for (const listener of listeners) listener[Symbol.dispose]();
  report('left', [...readdirSync('.').filter((name) => name.startsWith('vsock'))]);
  report(
    'taps-left',
    execSync('ip -oneline link')
      .toString()
      .match(/\b(on|off)0/g) ?? [],
  );
}

async function asUser() {
  const server = createServer((_, response) => response.end('x'.repeat(1_000_000)));
  await once(server.listen(8080, '127.0.0.1'), 'listening');
  report('root', process.getuid() === 0);
  report('status', await boot('--net', 'user=on').exited());
  server.close();
}

await { tap: asRoot, user: asUser }[part]();
