import { closeSync, existsSync, readSync } from 'node:fs';
import { defineDevice, FdWatcher, startVhostUser, WritableChain } from 'belltrap';
import block from 'belltrap/devices/block';
import { chain } from 'belltrap/testing';
import { expect, onTestFinished, test } from 'vitest';
import { receiveWithFds, sendWithFds } from '../../../src/sys/fd-passing.js';
import { createMemfd } from '../../../src/sys/memfd.js';
import { socketPair } from '../../../src/sys/unix-socket.js';
import { MessageSocket } from '../../../src/transport/vhost-user/message-socket.js';
import { makeImage, readRequest, statusOf } from '../../helpers/block.js';
import { bit, captureWarnings, eventually, FEATURES, FrontEnd } from '../../helpers/vhost.js';
import { Guest, MEMORY, R, region, serve, table, u32, u64 } from '../../helpers/vhost.js';
import { echo, echoDevice, saying } from './echo-device.js';

async function rig(device = echoDevice(), settings = {}) {
  const warnings = captureWarnings();
  const daemon = await serve(device.definition, settings);
  const guest = new Guest();
  const front = await FrontEnd.attach(daemon.socket, guest);
  onTestFinished(() => {
    device.open?.();
    front[Symbol.dispose]();
    guest[Symbol.dispose]();
  });
  return { device, daemon, guest, front, warnings };
}

test('only what is implemented is offered, and a config space only where there is one', async () => {
  const { front } = await rig();
  expect(await front.word(R.GET_FEATURES)).toBe(FEATURES | bit(0, 1, 26));
  expect(await front.word(R.GET_PROTOCOL)).toBe(bit(0, 1, 3, 5, 9, 12, 13, 15, 16));
  expect([await front.word(R.GET_QUEUE_NUM), await front.word(R.GET_SLOTS)]).toEqual([4n, 509n]);
  using rng = new FrontEnd((await serve('rng')).socket);
  expect((await rng.word(R.GET_PROTOCOL)) & bit(9)).toBe(0n);
});

test('a ring that is stopped finishes its slow request before the reply', async () => {
  const { front, guest, device } = await rig();
  const queue = await front.start(guest.queue(0, { startIndex: 65_535 }));
  queue.rings.publish(saying('slow'));
  await eventually(() => expect(device.requests).toEqual(['slow']));
  const stopped = front.stop(0).then((base) => [base, queue.rings.used.index]);
  // Enough turns of the loop for a reply that did not wait.
  for (let turn = 0; turn < 50; turn++) await new Promise(setImmediate);
  device.open();
  expect(await stopped).toEqual([0, 0]);
  expect(queue.rings.used.element(65_535).written).toBe(4);
});

test('SET_FEATURES on a running device disables no ring, and new features reach it', async () => {
  const { front, guest, device } = await rig();
  const queue = await front.start(guest.queue(0));
  await front.must(R.SET_FEATURES, u64(FEATURES | bit(26)));
  expect([await echo(queue, 'one'), device.history]).toEqual(['one', ['driver 0']]);
  await front.must(R.SET_FEATURES, u64(FEATURES | 2n));
  expect([await echo(queue, 'two'), device.history.at(-1)]).toEqual(['two', 'driver 2']);
});

test('acknowledgements follow what was set, with no GET_PROTOCOL_FEATURES first', async () => {
  using front = new FrontEnd((await serve('rng')).socket);
  front.send(R.SET_OWNER, u32(), [], 9);
  front.send(R.SET_PROTOCOL, u64(bit(3)));
  front.send(R.SET_OWNER);
  expect(await front.accepts(R.SET_FEATURES, u64(FEATURES))).toBe(true);
  expect((await front.ask(R.GET_QUEUE_NUM, u32(), [], 9)).readBigUInt64LE()).toBe(1n);
  front.send(R.SET_PROTOCOL, u64(0));
  front.send(R.SET_OWNER, u32(), [], 9);
  expect(await front.word(R.GET_QUEUE_NUM)).toBe(1n);
});

test('firmware uses one queue, then the kernel four, which stop one by one', async () => {
  const { front, guest, device } = await rig();
  await echo(await front.start(guest.queue(0)), 'firmware');
  expect([await front.stop(0), await front.stop(3)]).toEqual([1, 0]);
  const queues = [0, 1, 2, 3].map((index) => guest.queue(index, { size: 512 }));
  for (const queue of queues) expect(await echo(await front.start(queue), 'kernel')).toBe('kernel');
  await front.stop(1);
  expect(await echo(queues[2], 'still')).toBe('still');
  expect(device.history).toEqual(['driver 0', 'pause', 'reset', 'driver 0']);
});

test('rings that come back as they were left resume the run, even after status 0', async () => {
  const { front, guest, device } = await rig();
  const queue = await front.start(guest.queue(0));
  await front.must(R.SET_STATUS, u64(15));
  expect([await echo(queue, 'before'), await front.word(R.GET_STATUS)]).toEqual(['before', 15n]);
  await front.must(R.SET_STATUS, u64(0));
  const waiting = echo(queue, 'after');
  const base = await front.stop(0);
  expect([base, device.requests]).toEqual([1, ['before']]);
  await front.start(queue, { base });
  expect([await waiting, device.history]).toEqual(['after', ['driver 0', 'pause', 'resume']]);
});

test('a reset that shows only on the second ring keeps the first, and new config writes', async () => {
  const { front, guest, device } = await rig();
  const idle = await front.start(guest.queue(0));
  await echo(await front.start(guest.queue(1)), 'used');
  await front.must(R.SET_STATUS, u64(0));
  await front.must(R.SET_CONFIG, u32(4, 4, 0, 9));
  await front.start(idle);
  await front.start(guest.queue(1));
  expect([await echo(idle, 'on'), device.config.values.mode]).toEqual(['on', 9]);
  expect(device.history.slice(-2)).toEqual(['reset', 'driver 0']);
});

test('RESET_DEVICE forgets the rings, the status and config writes', async () => {
  const { front, guest, device } = await rig();
  await front.start(guest.queue(0));
  await front.must(R.SET_STATUS, u64(15));
  await front.must(R.SET_CONFIG, u32(4, 4, 0, 9));
  await front.must(R.RESET_DEVICE);
  expect([await front.word(R.GET_STATUS), device.config.values.mode]).toEqual([0n, 0]);
  await front.must(R.SET_FEATURES, u64(FEATURES));
  expect(await front.accepts(R.KICK, u64(0x100))).toBe(false);
  expect(await echo(await front.start(guest.queue(0)), 'anew')).toBe('anew');
});

test('a ring waits to be enabled, unless there are no protocol features', async () => {
  const { front, guest, device } = await rig();
  const waiting = echo(await front.start(guest.queue(0), { enable: false }), 'disabled');
  const other = await front.start(guest.queue(1));
  await echo(other, 'enabled');
  await front.must(R.RESET_OWNER);
  const held = echo(other, 'held');
  await front.word(R.GET_FEATURES);
  expect(device.requests).toEqual(['enabled']);
  await front.must(R.SET_FEATURES, u64(FEATURES & ~bit(30)));
  expect([await waiting, await held]).toEqual(['disabled', 'held']);
});

test('a ring with no kick descriptor is polled', async () => {
  const { front, guest } = await rig();
  const queue = await front.start(guest.queue(0));
  await front.must(R.KICK, u64(0x100));
  expect(await echo(queue, 'polled')).toBe('polled');
});

test('config space is read past its end, written where allowed, and announced', async () => {
  const { front, guest, device } = await rig();
  const [ours, theirs] = socketPair();
  using channel = new MessageSocket(ours);
  await front.must(R.SET_CHANNEL, u32(), [theirs]);
  closeSync(theirs);
  await front.must(R.SET_CONFIG, u32(0, 8, 0, 1, 2));
  expect(await front.ask(R.GET_CONFIG, u32(0, 12, 0, 9, 9, 9))).toEqual(u32(0, 12, 0, 7, 2, 0));
  expect(await front.ask(R.GET_CONFIG, u32(400, 4, 0, 0))).toHaveLength(0);
  device.config.update({ fixed: 8 });
  // A device whose rings are all stopped keeps the news until one starts.
  expect(receiveWithFds(ours, Buffer.alloc(12))).toBeUndefined();
  await front.start(guest.queue(0));
  expect(await channel.receive()).toMatchObject({ request: 2, flags: 0 });
  device.config.update({ fixed: 9 });
  expect(await channel.receive()).toMatchObject({ request: 2, flags: 0 });
});

test('memory comes and goes under a running ring, by slots and by tables', async () => {
  const { front, guest } = await rig();
  const queue = await front.start(guest.queue(0));
  const slot = (...place) => Buffer.concat([u64(0), region(...place)]);
  await front.must(R.REMOVE_REGION, slot(0, MEMORY), [guest.fd]);
  const waiting = echo(queue, 'back');
  await front.must(R.ADD_REGION, slot(0, MEMORY / 2), [guest.fd]);
  expect(await waiting).toBe('back');
  const high = () =>
    queue.request(
      chain()
        .at(2 ** 33, 4)
        .writable(4),
      30_000,
    );
  expect((await high()).written).toBe(0);
  guest.memory.write(MEMORY / 2, Buffer.from('high'));
  const regions = [region(0, MEMORY / 2), region(2 ** 33, 4096, MEMORY / 2)];
  await front.must(R.SET_MEM_TABLE, table(...regions), [guest.fd, guest.fd]);
  expect(String((await high()).data)).toBe('high');
});

test('written pages are logged while LOG_ALL is on, and the used ring where it is asked', async () => {
  const { front, guest } = await rig();
  const queue = await front.start(guest.queue(0));
  const log = createMemfd('log', 8192);
  onTestFinished(() => closeSync(log));
  const dirtyPages = () => {
    const bits = Buffer.alloc(64);
    readSync(log, bits, 0, 64, 4096);
    return [...Array(512).keys()].filter((page) => bits[page >> 3] & (1 << (page & 7)));
  };
  const writeTo = (page) =>
    queue.request(
      chain()
        .readable('x')
        .at(page * 4096, 1, { writable: true }),
      30_000,
    );
  await front.ask(R.SET_LOG_BASE, u64(64, 4096), [log]);
  await writeTo(200);
  await front.must(R.SET_FEATURES, u64(FEATURES | bit(26)));
  await front.must(R.ADDR, front.addresses(queue, 400 * 4096));
  await writeTo(201);
  await front.must(R.SET_FEATURES, u64(FEATURES));
  await writeTo(202);
  expect(dirtyPages()).toEqual([queue.rings.config.usedRing >> 12, 201, 400]);
});

test("an image's lock passes to the destination when a migration ends, and not before", async () => {
  const options = { path: makeImage() };
  const source = await rig({ definition: block }, { options });
  const target = await rig({ definition: block }, { options, incoming: true });
  await source.front.start(source.guest.queue(0));
  await expect(target.front.start(target.guest.queue(0))).rejects.toThrow('refused');
  expect(target.warnings.at(-1)).toMatch(/SET_VRING_KICK is refused: .* is in use/);
  await source.front.must(R.SET_FEATURES, u64(FEATURES | bit(26)));
  await source.front.stop(0);
  const queue = await target.front.start(target.guest.queue(0));
  expect(statusOf(await queue.request(readRequest(0, 512), 30_000))).toBe(0);
  await expect(source.front.start(source.guest.queue(0))).rejects.toThrow('refused');
});

test.each([
  ['a corrupt ring', (queue) => queue.rings.publishHead(999), /queue 0 has stopped/],
  ['a crash', (queue) => queue.rings.publish(saying('crash')), /a fault in the device/],
])('after %s the connection stays, and a ring set up anew works', async (_, spoil, line) => {
  const { front, guest, warnings } = await rig();
  await front.must(R.SET_STATUS, u64(15));
  const queue = await front.start(guest.queue(0));
  spoil(queue);
  await eventually(() => expect(queue.error.consume()).toBe(true));
  expect([await front.word(R.GET_STATUS), warnings]).toEqual([79n, [expect.stringMatching(line)]]);
  await front.stop(0);
  expect(await echo(await front.start(guest.queue(0)), 'again')).toBe('again');
  expect(await front.word(R.GET_STATUS)).toBe(15n);
});

test('a used in-flight region has its unfinished requests served again, and only those', async () => {
  const { front, guest } = await rig();
  const area = await front.ask(R.GET_INFLIGHT, Buffer.concat([u64(0, 0), u32(1 | (16 << 16), 0)]));
  const [fd] = front.reply.fds;
  onTestFinished(() => closeSync(fd));
  await front.must(R.SET_INFLIGHT, area, [fd]);
  const queue = await front.start(guest.queue(0, { startIndex: 5 }));
  const slow = echo(queue, 'slow');
  await echo(queue, 'quick');
  // The first device never finishes, as if it had been killed.
  const next = echoDevice();
  next.open();
  using heir = await FrontEnd.attach((await serve(next.definition)).socket, guest);
  await heir.must(R.SET_INFLIGHT, area, [fd]);
  await heir.start(queue, { base: 6 });
  expect([await slow, next.requests, next.history]).toEqual(['slow', ['slow'], ['recovery 0']]);
  // The first device must not be heard from when the test lets it go.
  await front.must(R.CALL, u64(0x100));
});

test('a device can wait on a descriptor of its own', async () => {
  const [ours, theirs] = socketPair();
  onTestFinished(() => [ours, theirs].forEach((fd) => closeSync(fd)));
  const definition = defineDevice(() => ({
    type: 42,
    queues: ['receive'],
    async run(device) {
      let wake;
      using watcher = new FdWatcher(theirs, () => wake(watcher.want({})));
      device.signal.addEventListener('abort', () => wake?.());
      for (const stream = device.takeStream(0); await stream.wait();) {
        await new Promise((resolve) => watcher.want({ readable: !!(wake = resolve) }));
        const desc = stream.tryNext();
        if (!desc) continue;
        using reply = WritableChain.from(desc);
        const bytes = Buffer.alloc(8);
        reply.writeAll(bytes.subarray(0, readSync(theirs, bytes)));
      }
    },
  }));
  const { front, guest } = await rig({ definition });
  const used = (await front.start(guest.queue(0))).request(chain().writable(8), 30_000);
  sendWithFds(ours, Buffer.from('news'));
  expect(String((await used).data)).toBe('news');
});

test('stop hangs up, removes the socket and ends wait; a live socket is not replaced', async () => {
  const { front, daemon } = await rig();
  await expect(startVhostUser('rng', { socket: daemon.socket })).rejects.toThrow('is in use');
  await Promise.all([daemon.wait(), front.hungUp(), daemon.stop()]);
  expect(existsSync(daemon.socket)).toBe(false);
});
