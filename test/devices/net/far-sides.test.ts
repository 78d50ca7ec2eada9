import { once } from 'node:events';
import { createServer } from 'node:net';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { defineDevice } from 'belltrap';
import net, { frameBackend, netDevice } from 'belltrap/devices/net';
import { chain, TestDriver } from 'belltrap/testing';
import { bits, frame, NetGuest, netHeader } from '../../helpers/net.js';
import { scratch } from '../../helpers/scratch.js';
import { take } from '../../helpers/streams.js';

const framed = (bytes, length = bytes.length) =>
  Buffer.concat([Buffer.of(length >> 24, length >> 16, length >> 8, length), bytes]);

describe('a function over frames', () => {
  const start = (handler, log) =>
    NetGuest.start(defineDevice(() => netDevice(frameBackend(handler, log))));

  test('answers the guest, across a reset, and is offered no offloads', async () => {
    const guest = await start(async function* (sent) {
      for await (const each of sent) yield each.reverse();
    });
    expect(guest.driver.features & bits('csum', 'guestCsum')).toBe(0n);
    for (const seed of [1, 2]) {
      guest.offer(4);
      await guest.send(frame(5000, seed));
      expect((await guest.receive()).bytes).toEqual(frame(5000, seed).reverse());
      await guest.driver.reset();
    }
  });

  test('is held back by a guest with no buffers, and holds the guest back in turn', async () => {
    const guest = await start((sent) => sent);
    for (let i = 0; i < 200; i++) {
      guest.driver.submit(
        'transmit0',
        chain().readable(Buffer.concat([netHeader(), frame(60, i)])),
      );
    }
    await expect.poll(() => guest.counter('tx_frames')).toBe(128);
    guest.offer(200);
    for (let i = 0; i < 200; i++) expect((await guest.receive()).bytes).toEqual(frame(60, i));
  });

  test('that never listens does not stall the guest; one that throws takes the link down', async () => {
    let fail;
    const log = { error: vi.fn() };
    const guest = await start(async function* () {
      yield frame(60);
      await new Promise((_, reject) => (fail = reject));
    }, log);
    for (let i = 0; i < 100; i++) await guest.send(frame(60));
    fail(new Error('no more'));
    await expect.poll(() => guest.status()).toBe(0);
    expect(log.error).toHaveBeenCalledOnce();
  });
});

describe('a stream socket', () => {
  async function start(subject = net) {
    const path = `${scratch()}/net.sock`;
    const server = createServer().listen(path);
    onTestFinished(() => void server.close());
    const accept = async () => (await once(server, 'connection'))[0].on('error', () => {});
    const first = accept();
    const guest = await NetGuest.start(subject, { options: { stream: path } });
    return { guest, peer: await first, accept };
  }

  test('gives frames however it is cut, and skips those of a bad length', async () => {
    const { guest, peer } = await start();
    guest.offer(64);
    for (const byte of framed(frame(20)))
      await new Promise((done) => peer.write(Buffer.of(byte), done));
    const bad = [framed(Buffer.alloc(0)), framed(Buffer.alloc(700_000, 0xff))];
    peer.write(Buffer.concat([...bad, framed(frame(65_535)), framed(frame(14))]));
    for (const length of [20, 65_535, 14]) {
      expect((await guest.receive()).bytes.equals(frame(length))).toBe(true);
    }
    expect(await guest.counter('rx_dropped')).toBe(2);
  });

  test('that is read slowly holds the guest back, and loses nothing', async () => {
    const { guest, peer } = await start();
    const frames = Array.from({ length: 60 }, (_, seed) => frame(50_000, seed));
    const sent = frames.map((bytes) => guest.send(bytes));
    await sent[0];
    expect(await guest.counter('tx_frames')).toBeLessThan(30);
    const expected = Buffer.concat(frames.map((bytes) => framed(bytes)));
    expect((await take(peer, expected.length)).equals(expected)).toBe(true);
    await Promise.all(sent);
  });

  test('takes the link down when it closes, and a confined device connects again', async () => {
    const { guest, peer, accept } = await start('net');
    guest.offer(4);
    const second = accept();
    peer.end(framed(frame(30), 60));
    (await second).write(framed(frame(60, 1)));
    expect((await guest.receive()).bytes).toEqual(frame(60, 1));
    await expect.poll(() => guest.driver.events).toHaveLength(2);
    expect(await guest.status()).toBe(1);
  });
});

test.for([
  [{ stream: '/nonexistent/net.sock' }, /cannot connect to .* start its server first/],
  [{ stream: 'a', user: true }, /stream and user do not go together/],
  [{ ip: '10.0.0.1', fd: [3] }, /ip and fd do not go together/],
  [{ fd: '[3,4]' }, /give num_queues=4/],
  [{ fd: 'three' }, /write it like \[3,4\]/],
  [{ fd: [999] }, /descriptor 999 cannot be used/],
  [{ numQueues: 3 }, /give an even number/],
  [{ mac: '52:54:00' }, /is no MAC address/],
  [{ mac: '01:00:00:00:00:01' }, /first byte must be even/],
  [{ mtu: 10 }, /from 68 to 65535/],
  [{ tap: 'a-name-that-is-too-long' }, /at most 15 bytes/],
  [{ ip: '10.0.0' }, /is no IP address/],
  [{ mask: '255.0.0.0' }, /a mask needs an ip/],
  [{ ip: '10.0.0.1', mask: '255.0.255.0' }, /is no network mask/],
  [{ ip: 'fd00::1', mask: '255.0.0.0' }, /one IP version/],
])('%j is refused before anything is made', async ([options, message]) => {
  await expect(TestDriver.start(net, { options })).rejects.toThrow(message);
});
