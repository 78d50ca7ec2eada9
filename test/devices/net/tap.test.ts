// Real TAPs, each in a network namespace of its own.
import { expect, test } from 'vitest';
import { connectDevice, field } from 'belltrap';
import { chain } from 'belltrap/testing';
import { isListeningAt } from '../../helpers/listening.js';
import { needs } from '../../helpers/needs.js';
import { bits, GUEST_MAC, mac, NetGuest, netHeader, u16 } from '../../helpers/net.js';
import { networkNamespace } from '../../helpers/netns.js';
import { CLI } from '../../helpers/process.js';
import { scratch } from '../../helpers/scratch.js';

const HOST_MAC = '52:54:00:00:00:01';
const TAP = ['--tap', 'bt0', '--ip', '10.9.0.1', '--host-mac', HOST_MAC];
const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');

/** Who has 10.9.0.1? Tell 10.9.0.2. */
const ARP = Buffer.concat([
  ...[mac('ff:ff:ff:ff:ff:ff'), mac(GUEST_MAC), hex('0806 0001 0800 06 04 0001')],
  ...[mac(GUEST_MAC), hex('0a090002'), Buffer.alloc(6), hex('0a090001')],
]);

function launchCard(space, args, { wrapper = [], ...options } = {}) {
  const socket = `${scratch()}/device`;
  const command = [process.execPath, CLI, 'device', 'net', ...args, '--grpc', `unix:${socket}`];
  return { socket, ...space.launch([...wrapper, ...command], options) };
}

async function startCard(space, args, { settings, ...options } = {}) {
  const card = launchCard(space, ['--mac', GUEST_MAC, ...args], options);
  await expect
    .poll(() => isListeningAt(card.socket, card.child.pid) || card.output.stderr)
    .toBe(true);
  const guest = await NetGuest.start(await connectDevice(`unix:${card.socket}`), settings);
  return { ...card, guest };
}

/** The next frame that fits, among whatever else the host says. */
async function expectFrame(guest, fits) {
  for (;;) {
    const received = await guest.receive();
    guest.offer(received.buffers);
    if (fits(received.bytes)) return received;
  }
}

async function resolveHost(guest, request = chain().readable(netHeader(), ARP)) {
  await guest.driver.request('transmit0', request);
  const { bytes } = await expectFrame(guest, (each) => each.readUInt16BE(12) === 0x806);
  return bytes.subarray(22, 28);
}

test("a TAP is made and addressed, and its offloads follow the driver's", async (t) => {
  const space = await networkNamespace(t);
  const args = [...TAP, '--mask', '255.255.0.0', '--mtu', '9000', '--queue-size', '2048'];
  const { guest, child, exited } = await startCard(space, args);
  expect(space.sh('ip address show bt0')).toMatch(/UP.* mtu 9000[^]*inet 10\.9\.0\.1\/16/);
  expect(await guest.driver.readConfig(field.u16, 10)).toBe(9000);

  const isDatagram = (bytes) => bytes.readUInt16BE(12) === 0x800 && bytes[23] === 17;
  const datagramFlags = async () => {
    guest.offer(8);
    expect(await resolveHost(guest)).toEqual(mac(HOST_MAC));
    space.sh('bash -c "echo hello > /dev/udp/10.9.0.2/9"');
    return (await expectFrame(guest, isDatagram)).flags;
  };
  expect(await datagramFlags()).toBe(1);
  await guest.driver.reset({ decline: bits('guestCsum') });
  expect(await datagramFlags()).toBe(0);

  // More descriptors than one system call takes.
  const long = chain().readable(netHeader(), ARP, Buffer.alloc(1200));
  expect(await resolveHost(guest, long.cutAt(...Array(1250).keys()))).toEqual(mac(HOST_MAC));
  expect(await guest.counter('rx_dropped')).toBe(0);

  space.sh('ip link delete bt0');
  await expect.poll(() => guest.status()).toBe(0);
  await guest.send(ARP);
  child.kill();
  expect(await exited).toMatchObject({
    status: 0,
    stderr: expect.stringContaining('bt0 has gone'),
  });
});

test('the queues of a TAP receive only while the driver uses them', async (t) => {
  const space = await networkNamespace(t);
  const { guest } = await startCard(space, ['--num-queues', '6', '--ip', 'fd00:9::1']);
  const state = () => space.sh('ip -details address show vmtap0');
  expect(guest.driver.description.info).toEqual({ tap: 'vmtap0', mac: GUEST_MAC });
  expect(state()).toMatch(/numqueues 1 numdisabled 2[^]*inet6 fd00:9::1\/64/);
  expect(await guest.control(4, 0, u16(3))).toBe(0);
  expect(state()).toContain('numqueues 3 numdisabled 0');
});

test('a TAP that root has prepared needs no privilege, and is not shared', async (t) => {
  needs(t, 'setpriv');
  const space = await networkNamespace(t);
  const wrapper = ['setpriv', '--bounding-set=-all', '--inh-caps=-all'];
  const refusal = async () => (await launchCard(space, TAP, { wrapper }).exited).stderr;
  expect(await refusal()).toMatch(/^belltrap: cannot set up the TAP bt0 .*ip tuntap add bt0.*\n$/);
  space.sh(`ip tuntap add bt0 mode tap user 0; ip address add 10.9.0.1/24 dev bt0
    ip link set bt0 address ${HOST_MAC} up`);
  const { guest } = await startCard(space, TAP, { wrapper });
  // The kernel drops what it sends until a worker of its own has noticed the carrier.
  await expect.poll(() => space.sh('ip link show bt0')).toMatch(/state UP/);
  guest.offer(8);
  expect(await resolveHost(guest)).toEqual(mac(HOST_MAC));
  expect(await refusal()).toContain('stop the process that has it');
});

test('an inherited descriptor serves, even one with no header', async (t) => {
  needs(t, 'python3');
  const space = await networkNamespace(t);
  const open = `import fcntl, os, struct, sys
os.dup2(os.open('/dev/net/tun', os.O_RDWR), 9)
fcntl.ioctl(9, 0x400454ca, struct.pack('16sH22x', b'bt0', 0x1002))
os.execv(sys.argv[1], sys.argv[1:])`;
  const { guest } = await startCard(space, ['--fd', '[9]'], { wrapper: ['python3', '-c', open] });
  space.sh(`ip address add 10.9.0.1/24 dev bt0; ip link set bt0 address ${HOST_MAC} up`);
  expect(guest.driver.features & bits('csum')).toBe(0n);
  guest.offer(8);
  expect(await resolveHost(guest)).toEqual(mac(HOST_MAC));
});

test('user networking says why it has no link', async (t) => {
  needs(t, 'passt');
  const space = await networkNamespace(t);
  const { guest, output } = await startCard(space, ['--user']);
  guest.offer(1);
  await expect
    .poll(() => output.stderr, { timeout: 30_000 })
    .toMatch(/passt has ended \(.*interface/);
  expect(await guest.status()).toBe(0);
});
