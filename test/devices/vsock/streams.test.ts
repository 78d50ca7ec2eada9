import { once } from 'node:events';
import { existsSync, statSync } from 'node:fs';
import { connect } from 'node:net';
import { buffer } from 'node:stream/consumers';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { defineDevice, field } from 'belltrap';
import vsock, { vsockDevice, vsockHost } from 'belltrap/devices/vsock';
import { chain, TestDriver } from 'belltrap/testing';
import { scratch } from '../../helpers/scratch.js';
import { numbered, take } from '../../helpers/streams.js';
import { CID, encode, Op, VsockGuest } from '../../helpers/vsock.js';

const [RECEIVE, SEND, BOTH] = [1, 2, 3];

/** Reads to the end, leaving the other direction open. */
async function readAll(stream) {
  const parts = [];
  stream.on('data', (part) => parts.push(part)).resume();
  if (!stream.readableEnded) await once(stream, 'end');
  return Buffer.concat(parts);
}

async function start({ subject = vsock, ...settings } = {}) {
  const path = `${scratch()}/v.sock`;
  const guest = await VsockGuest.start(subject, {
    options: { cid: CID, socket: path },
    ...settings,
  });
  const host = vsockHost(path);
  const listen = (port, onConnection) => {
    const listener = host.listen(port, onConnection);
    onTestFinished(() => listener[Symbol.dispose]());
  };
  /** Both ends of a connection that the host dials. */
  const pair = async (window) => {
    const [stream, socket] = await Promise.all([host.connect(80), guest.accept(window)]);
    onTestFinished(() => void stream.destroy());
    return { stream: stream.on('error', () => {}), socket };
  };
  const counter = async (name) => (await guest.driver.counters())[name];
  return { path, guest, driver: guest.driver, host, listen, pair, counter };
}

describe('the handshake', () => {
  test('takes any case, and a payload straight after the line', async () => {
    const { path, guest, driver } = await start();
    expect(await driver.readConfig(field.u53)).toBe(CID);
    expect(statSync(path).mode & 0o777).toBe(0o600);
    const client = connect({ path, allowHalfOpen: true }).end('cOnNeCt 4294967295\r\nhello');
    const socket = await guest.accept();
    expect(socket.port).toBe(0xffff_ffff);
    expect(socket.hostPort >>> 30).toBe(1);
    expect(String(await socket.readAll())).toBe('hello');
    await socket.write('bye');
    await socket.send(Op.shutdown, { flags: BOTH });
    expect(String(await buffer(client))).toBe(`OK ${socket.hostPort}\nbye`);
    await driver[Symbol.asyncDispose]();
    expect(existsSync(path)).toBe(false);
  });

  test('a bad line only closes the socket, and a stalled client holds up nobody', async () => {
    const { path, pair, guest } = await start();
    const stalled = connect(path).on('error', () => {});
    stalled.write('CONN');
    const lines = [
      '\n',
      'CONNECT\n',
      'CONNECT -1\n',
      'CONNECT 4294967296\n',
      'OK 1\n',
      'x'.repeat(99),
    ];
    for (const line of lines) {
      const client = connect(path).on('error', () => {});
      client.on('data', () => expect.unreachable()).write(line);
      await new Promise((closed) => client.on('close', closed));
    }
    expect(guest.log).toEqual([]);
    await pair();
  });

  test('a refusal reaches whoever dialled', async () => {
    const { guest, host, counter } = await start();
    expect(await guest.connect(9)).toBeUndefined();
    const dialled = host.connect(9).catch((error) => error);
    const { from, to } = await guest.stray();
    await guest.send({ from: to, to: from, op: Op.reset });
    expect(await dialled).toMatchObject({ code: 'ECONNREFUSED' });
    expect([await counter('refused_connections'), await counter('open_connections')]).toEqual([
      2, 0,
    ]);
    await expect(host.connect(1, { signal: AbortSignal.timeout(1) })).rejects.toThrow('timeout');
    await expect(host.connect(-1)).rejects.toThrow('is no vsock port');
    await expect(vsockHost('/nonexistent').connect(1)).rejects.toThrow('start the VM first');
  });

  test.for([
    [{ cid: 2, socket: 'v' }, /from 3 to 4294967294/],
    [{ socket: 'v'.repeat(100) }, /shorten it by 4 bytes/],
    [{ socket: '/nonexistent/v' }, /its folder does not exist/],
  ])('%j is refused', async ([options, message]) => {
    await expect(TestDriver.start(vsock, { options })).rejects.toThrow(message);
  });
});

describe('streams', () => {
  test('bytes are the same however chains are cut, and no more than `length` counts', async () => {
    const cuts = fc.array(fc.integer({ min: 1, max: 120 }), { maxLength: 5 });
    const shapes = fc.sample(cuts, 16);
    let next = 0;
    const cut = () =>
      chain()
        .writable(120)
        .cutAt(...shapes[next++ % 16]);
    const { guest, pair } = await start({ buffers: 16, buffer: cut });
    const { stream, socket } = await pair();
    stream.pipe(stream);
    const data = numbered(16 * 200);
    for (const [i, at] of shapes.entries()) {
      const packet = { from: 80, to: socket.hostPort, op: Op.data, length: 200 };
      const used = await guest.send({ ...packet, data: data.subarray(200 * i) }, at);
      expect(used.written).toBe(0);
    }
    await socket.send(Op.shutdown, { flags: SEND });
    expect(await socket.readAll()).toEqual(data);
  });

  test.for([4096, 1 << 18])('2 MiB flow each way with a guest buffer of %i', async (window) => {
    const { pair } = await start();
    const { stream, socket } = await pair(window);
    const data = numbered(2 << 20);
    const arrived = take(stream, data.length);
    await socket.write(data);
    expect((await arrived).equals(data)).toBe(true);
    stream.end(data);
    expect((await socket.readAll()).equals(data)).toBe(true);
  });

  test("the guest's half-close comes after its buffered bytes, and it can still read", async () => {
    const { pair } = await start();
    const { stream, socket } = await pair();
    const data = numbered(400_000);
    await socket.write(data);
    await socket.send(Op.shutdown, { flags: SEND });
    expect((await readAll(stream)).equals(data)).toBe(true);
    stream.end('answer');
    expect(String(await socket.readAll())).toBe('answer');
    expect(socket.ending).toMatchObject({ op: Op.shutdown, flags: BOTH });
  });

  test("the host's half-close comes after its bytes, and it can still read", async () => {
    const { pair, counter } = await start();
    const { stream, socket } = await pair(1000);
    stream.end(numbered(5000));
    expect(await socket.readAll()).toEqual(numbered(5000));
    expect(socket.ending).toMatchObject({ op: Op.shutdown, flags: SEND });
    await socket.write('answer');
    await socket.send(Op.shutdown, { flags: BOTH });
    expect(String(await readAll(stream))).toBe('answer');
    expect((await socket.next()).op).toBe(Op.reset);
    expect(await counter('open_connections')).toBe(0);
  });

  test('bytes that a slow host has not read outlast a close, and a reset of the device', async () => {
    const { pair, driver, counter } = await start();
    const { stream, socket } = await pair();
    const data = numbered(400_000);
    await socket.write(data);
    await socket.send(Op.shutdown, { flags: BOTH });
    expect((await socket.next()).op).toBe(Op.reset);
    await driver.reset();
    expect((await readAll(stream)).equals(data)).toBe(true);
    await expect.poll(() => counter('open_connections')).toBe(0);
  });

  test('a host that has closed still has its last bytes delivered', async () => {
    const { pair } = await start();
    const { stream, socket } = await pair(0);
    await new Promise((done) => stream.write('last words', done));
    await once(stream.destroy(), 'close');
    await socket.send(Op.data, { data: 'too late' });
    expect(await socket.next()).toMatchObject({ op: Op.shutdown, flags: RECEIVE });
    // Every packet tells the window, and with none the device could not read on to the end.
    socket.window = 100;
    await socket.send(Op.credit);
    expect(String(await socket.readAll())).toBe('last words');
    expect(socket.ending).toMatchObject({ op: Op.shutdown, flags: BOTH });
  });

  test('a guest that stops receiving fails the writes of the host', async () => {
    const { stream, socket } = await (await start()).pair();
    await socket.send(Op.shutdown, { flags: RECEIVE });
    expect(await new Promise((done) => stream.write('x', done))).toMatchObject({ code: 'EPIPE' });
  });

  test('a slow reader on either side stops the other, and only its own connection', async () => {
    const { pair, counter } = await start();
    const { stream, socket } = await pair();
    const data = numbered(8 << 20);
    stream.write(data);
    void socket.write(data).catch(() => {});
    await expect.poll(() => counter('rx_bytes')).toBe(1 << 18);
    await expect.poll(() => socket.credit, { timeout: 30_000 }).toBe(0);
    const other = await pair();
    other.stream.end('unhindered');
    expect(String(await other.socket.readAll())).toBe('unhindered');
    expect(await counter('rx_bytes')).toBe((1 << 18) + 10);
    expect(await counter('tx_bytes')).toBeLessThan(1 << 20);
  });

  test('busy connections take turns', async () => {
    const { pair, guest, driver } = await start();
    const pairs = [await pair(1 << 30), await pair(1 << 30), await pair(1 << 30)];
    await driver.pause();
    for (const { stream } of pairs) stream.end(Buffer.alloc(2 << 20));
    await driver.resume();
    await Promise.all(pairs.map(({ socket }) => socket.readAll()));
    const firstEnd = guest.log.findIndex(({ op }) => op === Op.shutdown);
    for (const { socket } of pairs) {
      const early = guest.log.slice(0, firstEnd).filter(({ from }) => from === socket.hostPort);
      expect(early.length * 4096).toBeGreaterThan(1 << 19);
    }
  });

  test('a confined device serves 64 at once in each direction', async () => {
    const { guest, host, listen } = await start({ subject: 'vsock' });
    listen(7, (stream) => stream.pipe(stream));
    const all = (run) => Promise.all(Array.from({ length: 64 }, (_, i) => run(`message ${i}`)));
    await all(async (message) => {
      const socket = await guest.connect(7);
      await socket.write(message);
      await socket.send(Op.shutdown, { flags: SEND });
      expect(String(await socket.readAll())).toBe(message);
    });
    const dialled = all(async (message) => {
      expect(String(await buffer((await host.connect(7)).end(message)))).toBe(message);
    });
    await all(async () => {
      const socket = await guest.accept();
      await socket.write(await socket.readAll());
      await socket.send(Op.shutdown, { flags: BOTH });
    });
    await dialled;
  });

  test("the far side can be in the device's own process", async () => {
    const device = vsockDevice({ cid: CID });
    const echo = device.listen(7, (stream) => stream.pipe(stream));
    expect(() => device.listen(7, () => {})).toThrow('port 7 has a listener');
    const early = device.connect(80);
    const guest = await VsockGuest.start(defineDevice(() => device));
    const accepted = await guest.accept();
    (await early).end('from the host');
    expect(String(await accepted.readAll())).toBe('from the host');
    const socket = await guest.connect(7);
    await socket.write('echo');
    expect(String((await socket.next()).data)).toBe('echo');
    echo[Symbol.dispose]();
    expect(await guest.connect(7)).toBeUndefined();
  });
});

describe('bad packets', () => {
  test('one that breaks the protocol resets its own connection alone', async () => {
    const { pair, counter } = await start();
    const bystander = await pair();
    const offences = [
      (socket) => socket.send(Op.data, { data: 'short', length: 0xffff_ffff }),
      (socket) => socket.send(Op.data, { data: Buffer.alloc((1 << 18) + 1) }),
      (socket) => socket.send(Op.request),
      (socket) => socket.send(99),
      async (socket) => {
        await socket.send(Op.shutdown, { flags: SEND });
        await socket.send(Op.data, { data: 'late' });
      },
    ];
    for (const offend of offences) {
      const { stream, socket } = await pair();
      await offend(socket);
      expect((await socket.next()).op).toBe(Op.reset);
      expect(await readAll(stream)).toHaveLength(0);
    }
    expect(await counter('tx_malformed')).toBe(offences.length);
    await bystander.socket.write('fine');
    expect(String(await take(bystander.stream, 4))).toBe('fine');
  });

  test('a stray one gets a reset, unless it is one or is not from this guest', async () => {
    const { guest, driver } = await start();
    await driver.request('transmit', chain().readable(encode({ op: Op.request }).subarray(0, 43)));
    for (const forged of [{ fromCid: 3 }, { fromHigh: 0xffff_ffff }, { op: Op.reset }]) {
      await guest.send({ from: 1, op: Op.request, ...forged });
    }
    await guest.send({ from: 2, to: 9, op: Op.data, data: 'x' });
    await guest.send({ from: 3, to: 9, op: Op.request, type: 2 });
    await guest.send({ from: 4, to: 9, op: Op.request, toCid: 77 });
    expect([await guest.stray(), await guest.stray(), await guest.stray()]).toMatchObject([
      { op: Op.reset, fromCid: 2, toCid: CID, from: 9, to: 2 },
      { op: Op.reset, to: 3, type: 2 },
      { op: Op.reset, to: 4, fromCid: 77 },
    ]);
  });

  test('replies that the guest does not collect stop its packets, and do not pile up', async () => {
    const { guest, driver, counter } = await start({ buffers: 0 });
    for (let round = 0; round < 8; round++) {
      await Promise.all(Array.from({ length: 128 }, () => guest.send({ op: Op.data }, [])));
    }
    const held = guest.send({ op: Op.data });
    driver.submit('receive', chain().writable(44));
    expect((await driver.completions('receive').next()).value.written).toBe(0);
    expect(await counter('tx_packets')).toBe(1024);
    guest.serve();
    await held;
  });

  test('a guest that answers nothing is given up on, but not while it is paused', async () => {
    vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
    onTestFinished(() => void vi.useRealTimers());
    const { guest, host, driver, pair, counter } = await start();
    const { stream, socket } = await pair();
    stream.destroy();
    expect(await socket.next()).toMatchObject({ op: Op.shutdown, flags: BOTH });
    const dialled = host.connect(9).catch((error) => error.code);
    await guest.stray();
    await driver.pause();
    vi.advanceTimersByTime(60_000);
    expect(await counter('open_connections')).toBe(2);
    await driver.resume();
    vi.advanceTimersByTime(60_000);
    expect([await dialled, (await socket.next()).op]).toEqual(['ECONNREFUSED', Op.reset]);
    expect(await counter('open_connections')).toBe(0);
  });
});

test('a restore sends the transport reset, and dials only after it; a pause does not', async () => {
  const { guest, host, driver, pair } = await start();
  const offerEvent = () => driver.submit('event', chain().writable(4));
  for (let i = 0; i < 8; i++) offerEvent();
  const { stream, socket } = await pair();
  await driver.pause();
  stream.write('while paused');
  await driver.resume();
  expect(String((await socket.next()).data)).toBe('while paused');
  expect(driver.queue('event').used.index).toBe(0);

  await driver.moveTo(vsock);
  expect(await readAll(stream)).toHaveLength(0);
  expect((await driver.completions('event').next()).value.data).toEqual(Buffer.alloc(4));
  const before = guest.log.length;
  const dialled = host.connect(80);
  await expect.poll(async () => (await driver.counters()).open_connections).toBe(1);
  await guest.send({ op: Op.reset });
  expect(guest.log).toHaveLength(before);
  offerEvent();
  expect((await guest.accept()).hostPort).toBe(socket.hostPort + 1);
  (await dialled).destroy();
  await driver.pause();
  expect((await driver.link.saveState()).queues[2].state.inFlight).toEqual([]);
});

test('with no event queue, as under QEMU, each connection is reset after a kill', async () => {
  const { driver, pair, guest, listen } = await start({
    subject: 'vsock',
    supervise: true,
    queues: [0, 1],
  });
  listen(7, (stream) => stream.pipe(stream));
  const sockets = [(await pair()).socket, await guest.connect(7)];
  process.kill(driver.pid, 'SIGKILL');
  for (const socket of sockets) expect((await socket.next()).op).toBe(Op.reset);
  await pair();
});

test('a kill or a live replacement resets the connections, and new ones are taken', async () => {
  const { driver, pair, path } = await start({ subject: 'vsock', supervise: true });
  const offerEvent = () => driver.submit('event', chain().writable(4));
  offerEvent();
  let { stream, socket } = await pair();
  for (const lose of [() => process.kill(driver.pid, 'SIGKILL'), () => driver.replace()]) {
    await lose();
    expect(await readAll(stream)).toHaveLength(0);
    // The socket never stops listening, so this waits rather than fails.
    const next = pair();
    expect((await driver.completions('event').next()).value.written).toBe(4);
    offerEvent();
    // For a socket that the guest did not yet take to be connected.
    expect((await socket.next()).op).toBe(Op.reset);
    ({ stream, socket } = await next);
  }
  await driver[Symbol.asyncDispose]();
  expect(existsSync(path)).toBe(false);
});
