// The examples, under Linux. The folder of functions is in the shared folders' own test.
import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { expect, onTestFinished, test, vi } from 'vitest';
import { makeImage } from '../helpers/block.js';
import { FAST_BOOT, linuxGuest, needs } from '../helpers/lab/index.js';
import { networkNamespace } from '../helpers/netns.js';
import { belltrap, CLI, launch, ROOT } from '../helpers/process.js';
import { scratch } from '../helpers/scratch.js';

const timeout = 240_000;
const example = (name, options) => ['--component', `module=${ROOT}examples/${name}.ts,${options}`];
const boot = ({ elf, initramfs }) => [
  ...['run', '--kernel', elf, '--initramfs', initramfs, '--cmdline', `console=ttyS0 ${FAST_BOOT}`],
  ...['--serial', 'tty', '--console', 'off', '--memory', 'size=256M'],
];

test('the HTTP disk fetches only what is read; the faulty disk fails, and loses what was not flushed', async (t) => {
  needs(t, 'qemu-system-x86_64');
  const remote = Buffer.concat([randomBytes(1 << 20)], 1 << 26);
  let sent = 0;
  const server = createServer(({ method, headers }, response) => {
    if (method === 'HEAD')
      return response.writeHead(200, { 'content-length': remote.length }).end();
    const [start, last] = headers.range.match(/\d+/g).map(Number);
    sent += last + 1 - start;
    response.writeHead(206).end(remote.subarray(start, last + 1));
  }).listen(0, '127.0.0.1');
  onTestFinished(() => server.close().closeAllConnections());
  await once(server, 'listening');
  const image = makeImage();
  const guest = await linuxGuest({
    modules: ['virtio_blk'],
    script: `
      echo "sum $(head -c 1048576 /dev/vda | md5sum)"
      write() { printf %-4096s $1 | dd of=/dev/vdb bs=4096 seek=$2 iflag=fullblock oflag=direct $3 2>/dev/null; }
      write flushed 1 conv=fsync; write unflushed 2
      echo "cached $(dd if=/dev/vdb bs=4096 skip=2 count=1 iflag=direct 2>/dev/null | head -c 9)"
      write never 100 || echo 'the bad sector fails'`,
  });
  const disks = [
    ...example('http-disk', `url=http://127.0.0.1:${server.address().port}/disk.img`),
    ...example('faulty-disk', `path=${image},delay_ms=2,bad_sector=803`),
  ];
  const { status, stdout } = await belltrap([...boot(guest), ...disks], { timeout }).exited;
  expect(stdout).toContain(
    `sum ${createHash('md5')
      .update(remote.subarray(0, 1 << 20))
      .digest('hex')}`,
  );
  expect(stdout).toMatch(/cached unflushed[^]*the bad sector fails/);
  expect([status, sent < remote.length / 8]).toEqual([0, true]);
  expect(readFileSync(image, 'latin1').replace(/[\0 ]/g, '')).toBe('flushed');
});

test('the packet filter lets one port through, and tshark reads the trace', async (t) => {
  needs(t, 'qemu-system-x86_64', 'tshark');
  const namespace = await networkNamespace(t, { timeout });
  const [api, capture] = ['api', 'net.pcap'].map((name) => `${scratch()}/${name}`);
  const guest = await linuxGuest({
    modules: ['virtio_net'],
    script: `
      ip link set eth0 up; ip address add 192.0.2.2/24 dev eth0
      echo waiting; read -r go
      ping -c 1 -W 30 -s 1400 192.0.2.1
      dial() { echo "port $1: $(nc -w $2 192.0.2.1 $1 </dev/null 2>/dev/null)."; }
      dial 80 60; dial 81 4`,
  });
  const servers =
    "for (const port of [80, 81]) require('net').createServer((s) => s.end('open')).listen(port)";
  namespace.launch([process.execPath, '-e', servers]);
  const flags = [
    ...boot(guest),
    ...example('packet-filter', 'ip=192.0.2.1,port=80,id=card'),
    '--api-socket',
    api,
  ];
  const vm = namespace.launch([process.execPath, CLI, ...flags]);
  await vi.waitFor(() => expect(vm.output.stdout, vm.output.stderr).toContain('waiting'), {
    timeout: timeout / 2,
  });
  const trace = belltrap(
    ['trace', '--api-socket', api, '--device', 'card', '--format', 'pcap', '--output', capture],
    { timeout },
  );
  await vi.waitFor(() => expect(trace.output.stderr).toContain('tracing'), { timeout: 60_000 });
  vm.child.stdin.write('go\n');
  expect((await vm.exited).stdout).toMatch(/1 packets received[^]*port 80: open\.[^]*port 81: \./);
  expect((await trace.exited).status).toBe(0);
  const { stdout: packets } = await launch('tshark', ['-n', '-r', capture]).exited;
  expect(packets).toMatch(/192\.0\.2\.2 . 192\.0\.2\.1 +ICMP 1442 Echo \(ping\) request/);
  expect(packets).toMatch(/192\.0\.2\.1 . 192\.0\.2\.2 +ICMP 1442 Echo \(ping\) reply/);
});

test('the orchestrator prints what its command does, and exits with its status', async (t) => {
  needs(t, 'qemu-system-x86_64');
  const guest = await linuxGuest({
    modules: ['virtio_console'],
    script: 'sh <>/dev/hvc0 >&0 2>&0',
  });
  const args = [
    'scripts/run.js',
    'examples/run-command.ts',
    guest.elf,
    guest.initramfs,
    `echo "it's $(uname)"; exit 7`,
  ];
  const ended = await launch(process.execPath, args, { cwd: ROOT, timeout }).exited;
  expect(ended).toMatchObject({ status: 7, stdout: "it's Linux\n" });
});
