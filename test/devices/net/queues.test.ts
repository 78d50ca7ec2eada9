import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Condition, copyFromRanges, copyToRanges, defineDevice, field } from 'belltrap';
import { netDevice } from 'belltrap/devices/net';
import { chain } from 'belltrap/testing';
import { bits, frame, GUEST_MAC, mac, NetGuest, netHeader, u16, u32 } from '../../helpers/net.js';

/** A far side that behaves as a TAP does. */
function wire(ports = 1) {
  const changed = new Condition();
  const state = { sent: [], waiting: [], full: false, offloads: undefined, receiving: {} };
  const port = {
    receive: (ranges) =>
      state.waiting[0] ? copyToRanges(ranges, state.waiting.shift()) : undefined,
    send(ranges) {
      state.asked = true;
      return !state.full && state.sent.push(copyFromRanges(ranges)) > 0;
    },
    readable: (signal) => changed.until(() => state.waiting.length > 0, signal),
    writable: (signal) => changed.until(() => !state.full, signal),
  };
  return Object.assign(state, {
    changed,
    push(bytes, header = {}) {
      state.waiting.push(Buffer.concat([netHeader(header), bytes]));
      changed.notify();
    },
    backend: {
      ports: Array(ports).fill(port),
      hasHeader: true,
      setOffloads: (offloads) => (state.offloads = offloads),
      setReceiving: (index, on) => (state.receiving[index] = on),
    },
  });
}

const cardOn = (far, options) =>
  defineDevice(() => netDevice(far.backend, { mac: GUEST_MAC, ...options }));

async function start(options = {}, settings = {}) {
  const far = wire((options.numQueues ?? 2) / 2);
  const guest = await NetGuest.start(cardOn(far, options), settings);
  return { far, guest, driver: guest.driver };
}

const cuts = (most) => fc.array(fc.integer({ min: 1, max: most }), { maxLength: 6 });

describe('transmit', () => {
  test('a frame is the same however its chain is cut, and nothing counts as written', async () => {
    const { far, driver } = await start();
    const property = fc.asyncProperty(
      fc.integer({ min: 14, max: 200 }),
      cuts(60),
      async (n, at) => {
        const request = chain().readable(netHeader(), frame(n, n));
        expect((await driver.request('transmit0', request.cutAt(...at))).written).toBe(0);
        expect(far.sent.pop()).toEqual(Buffer.concat([netHeader(), frame(n, n)]));
      },
    );
    await fc.assert(property, { numRuns: 50 });
  });

  test('a malformed frame fails alone', async () => {
    const { far, guest, driver } = await start({}, { decline: bits('hostUfo', 'hostEcn') });
    await driver.request('transmit0', chain().readable(Buffer.alloc(5)));
    await driver.request('transmit0', chain().writable(100));
    await guest.send(frame(13));
    await guest.send(Buffer.alloc(70_000));
    await guest.send(frame(60), { flags: 1, start: 50, offset: 9 });
    for (const gso of [2, 3, 0x81]) await guest.send(frame(60), { gso, gsoSize: 20 });
    await guest.send(frame(60), { gso: 1, gsoSize: 0 });
    await driver.request('transmit0', chain().readable(netHeader()).corrupt('bad-range'));
    const good = { flags: 1, start: 34, offset: 16, gso: 1, gsoSize: 1448 };
    await guest.send(frame(9000), good);
    expect(far.sent).toEqual([Buffer.concat([netHeader(good), frame(9000)])]);
    expect(await driver.counters()).toMatchObject({
      ...{ tx_malformed: 9, bad_requests: 1, tx_frames: 1, tx_bytes: 9000 },
    });
  });

  test('a full far side leaves frames in the ring, and holds up neither pause nor reset', async () => {
    const { far, guest, driver } = await start();
    far.full = true;
    const sent = [1, 2, 3].map((seed) => guest.send(frame(60, seed)));
    await expect.poll(() => far.asked).toBe(true);
    await driver.pause();
    await driver.resume();
    expect(driver.unreturned()).toHaveLength(3);
    far.full = false;
    far.changed.notify();
    await Promise.all(sent);
    expect(far.sent.map((bytes) => bytes.subarray(12))).toEqual([1, 2, 3].map((n) => frame(60, n)));
    far.full = true;
    driver.submit('transmit0', chain().readable(netHeader(), frame(60)));
    await driver.reset();
    expect(await guest.status()).toBe(1);
  });
});

describe('receive', () => {
  test('frames of any length fill as few buffers as they can, of any size and cut', async () => {
    const { far, guest, driver } = await start();
    const lengths = fc.array(fc.integer({ min: 14, max: 5000 }), { minLength: 1, maxLength: 4 });
    const size = fc.integer({ min: 400, max: 3000 });
    const property = fc.asyncProperty(lengths, size, cuts(400), async (all, room, at) => {
      const counts = all.map((length) => Math.ceil((length + 12) / room));
      for (const length of all) far.push(frame(length, length));
      for (const [i, length] of all.entries()) {
        for (let n = 0; n < counts[i]; n++) {
          const buffer = chain().writable(room);
          driver.submit('receive0', buffer.cutAt(...at));
          // Some frames have to wait for their later buffers.
          if (n === 1) await new Promise(setImmediate);
        }
        const { buffers, bytes } = await guest.receive();
        expect([buffers, bytes.equals(frame(length, length))]).toEqual([counts[i], true]);
      }
    });
    await fc.assert(property, { numRuns: 40 });
  });

  test('frames wait at the far side until there are buffers, and none is held while idle', async () => {
    const { far, guest, driver } = await start();
    for (const seed of [1, 2, 3]) far.push(frame(60, seed));
    await guest.send(frame(60));
    expect(far.waiting).toHaveLength(3);
    guest.offer(8);
    for (const seed of [1, 2, 3]) expect((await guest.receive()).bytes).toEqual(frame(60, seed));
    await driver.pause();
    expect((await driver.link.saveState()).queues[0].state.inFlight).toEqual([]);
  });

  test('a frame is published only with all its buffers, and a snapshot gives them back', async () => {
    const { far, guest, driver } = await start();
    guest.offer(2, 1000);
    far.push(frame(5000));
    await expect.poll(() => far.waiting.length).toBe(0);
    expect(driver.queue('receive0').used.index).toBe(0);
    const next = wire();
    await driver.moveTo(cardOn(next));
    next.push(frame(1500, 1));
    expect(await guest.receive()).toMatchObject({ buffers: 2, bytes: frame(1500, 1) });
  });

  test('a frame that can never fit is dropped, and the next one arrives', async () => {
    const small = await start({}, { queueSize: 4 });
    const single = await start({}, { decline: bits('merge') });
    const narrow = await start({ mtu: 1400 });
    for (const [{ far, guest }, length] of [
      [small, 9000],
      [single, 3000],
      [narrow, 1419],
    ]) {
      guest.offer(4);
      far.push(frame(length));
      far.push(frame(13));
      far.push(frame(1418, 1));
      expect(await guest.receive()).toMatchObject({ buffers: 1, bytes: frame(1418, 1) });
      expect(await guest.counter('rx_dropped')).toBe(2);
    }
  });

  test('a buffer too small for a header goes back empty', async () => {
    const { far, guest } = await start();
    guest.offer(1, 11);
    guest.offer(1);
    far.push(frame(60));
    expect((await guest.nextBuffer()).written).toBe(0);
    expect((await guest.receive()).bytes).toEqual(frame(60));
  });

  test('a legacy driver has a header of 10 bytes', async () => {
    const { far, guest, driver } = await start({}, { decline: bits('merge', 'version1') });
    guest.offer(1);
    far.push(frame(60));
    const legacy = Buffer.concat([Buffer.alloc(10), frame(60)]);
    expect((await guest.nextBuffer()).data).toEqual(legacy);
    await driver.request('transmit0', chain().readable(legacy));
    expect(far.sent[0].subarray(12)).toEqual(frame(60));
  });
});

describe('offloads', () => {
  test("the far side's follow what the driver accepts, and then what it sets", async () => {
    const { far, guest, driver } = await start();
    expect(far.offloads).toEqual({ checksum: true, tso4: true, tso6: true, ecn: true, ufo: true });
    await driver.reset({ decline: bits('guestTso6', 'guestUfo') });
    expect(far.offloads).toMatchObject({ checksum: true, tso4: true, tso6: false, ufo: false });
    const set = (...names) => guest.control(5, 0, u32(Number(bits(...names))), u32(0));
    expect(await set('guestCsum', 'guestTso6')).toBe(1);
    expect(await set('guestCsum')).toBe(0);
    expect(far.offloads).toMatchObject({ checksum: true, tso4: false });
  });

  test('a frame from before they were declined does not reach the guest', async () => {
    const { far, guest } = await start({}, { decline: bits('guestCsum', 'guestTso4') });
    guest.offer(4);
    far.push(frame(100), { flags: 1, start: 34, offset: 16 });
    far.push(frame(100), { gso: 1, gsoSize: 20 });
    far.push(frame(100, 1), { flags: 2 });
    expect(await guest.receive()).toMatchObject({ flags: 0, bytes: frame(100, 1) });
  });

  test('options take them off the offer', async () => {
    const offered = async (options) =>
      (await start(options)).driver.features & bits('csum', 'hostTso4', 'guestTso6', 'hostUfo');
    expect(await offered({ offloadCsum: false })).toBe(0n);
    expect(await offered({ offloadTso: false })).toBe(bits('csum', 'hostUfo'));
    expect(await offered({ offloadUfo: false })).toBe(bits('csum', 'hostTso4', 'guestTso6'));
  });
});

describe('the control queue', () => {
  const [OTHER, GROUP, ALL] = ['52:54:00:00:00:09', '01:00:5e:00:00:01', 'ff:ff:ff:ff:ff:ff'];
  const table = (...macs) => Buffer.concat([u32(macs.length), ...macs.map(mac)]);
  const tagged = (vlan) => frame(60).fill(Buffer.of(0x81, 0, vlan >> 8, vlan), 12, 16);

  /** Which of these frames reach the guest. */
  async function admitted({ far, guest, driver }, frames) {
    const seen = [];
    for (const bytes of frames) {
      if (driver.unreturned().length === 0) guest.offer(1);
      const before = await guest.counter('rx_frames');
      far.push(bytes);
      while (far.waiting.length > 0) await new Promise(setImmediate);
      seen.push((await guest.counter('rx_frames')) > before);
      if (seen.at(-1)) await guest.receive();
    }
    return seen;
  }
  const kinds = [GUEST_MAC, OTHER, GROUP, ALL].map((to) => frame(60, 0, to));

  test('sets the receive filter', async () => {
    const card = await start();
    const after = async (...command) => {
      expect(await card.guest.control(...command)).toBe(0);
      return (await admitted(card, kinds)).map(Number).join('');
    };
    expect(await admitted(card, kinds)).toEqual([true, true, true, true]);
    expect(await after(0, 0, Buffer.of(0))).toBe('1001');
    expect(await after(1, 0, table(OTHER), table(GROUP))).toBe('1111');
    expect(await after(1, 0, table(...Array(65).fill(GUEST_MAC)), table())).toBe('1101');
    expect(await after(1, 0, table(), table())).toBe('1001');
    expect(await after(0, 1, Buffer.of(1))).toBe('1011');
    expect(await after(0, 5, Buffer.of(1))).toBe('1010');
    expect(await after(1, 1, mac(OTHER))).toBe('0110');
    await card.driver.reset();
    expect(await after(0, 0, Buffer.of(0))).toBe('1001');
  });

  test('sets the VLANs', async () => {
    const card = await start();
    await card.guest.control(0, 0, Buffer.of(0));
    await card.guest.control(2, 0, u16(300));
    expect(await admitted(card, [300, 301, 0].map(tagged))).toEqual([true, false, true]);
    await card.guest.control(2, 1, u16(300));
    expect(await admitted(card, [tagged(300)])).toEqual([false]);
  });

  test('refuses what is malformed or was not negotiated, and changes nothing', async () => {
    const card = await start({}, { decline: bits('rxExtra') });
    const commands = [
      [0, 0],
      [0, 4, Buffer.of(1)],
      [1, 0, u32(0xffff_ffff), u32(0)],
      [1, 0, table(OTHER)],
      [1, 1, mac(GROUP)],
      [2, 0, u16(4096)],
      [4, 0, u16(1)],
      [99, 0],
    ];
    for (const command of commands) expect(await card.guest.control(...command)).toBe(1);
    await card.driver.request('control', chain().readable(Buffer.of(0, 0, 0)));
    expect(await card.guest.counter('control_errors')).toBe(commands.length + 1);
    expect(await admitted(card, kinds)).toEqual([true, true, true, true]);
  });

  test('sets how many pairs receive; all of them transmit', async () => {
    const { far, guest, driver } = await start({ numQueues: 6 });
    expect(await driver.readConfig(field.u16, 8)).toBe(3);
    expect(far.receiving).toEqual({ 1: false, 2: false });
    expect([await guest.control(4, 0, u16(0)), await guest.control(4, 0, u16(4))]).toEqual([1, 1]);
    expect(await guest.control(4, 0, u16(2))).toBe(0);
    expect(far.receiving).toEqual({ 1: true, 2: false });
    for (const pair of [0, 1, 2]) await guest.send(frame(60), {}, pair);
    expect(far.sent).toHaveLength(3);
  });

  test('is the third queue for a driver that takes only one pair', async () => {
    const { driver } = await start({ numQueues: 4 }, { decline: bits('mq'), queues: [0, 1, 2] });
    const command = chain().readable(Buffer.of(0, 0, 0));
    expect((await driver.request(2, command.writable(1))).data).toEqual(Buffer.of(0));
  });

  test('a restored card has its address and its settings, and asks to be announced', async () => {
    const { guest, driver } = await start({ numQueues: 4 });
    await guest.control(0, 0, Buffer.of(0));
    await guest.control(4, 0, u16(2));
    guest.offer(1);
    const far = wire(2);
    await driver.moveTo(cardOn(far, { numQueues: 4, mac: undefined }));
    expect(Buffer.from(await driver.readConfig(field.bytes(6)))).toEqual(mac(GUEST_MAC));
    expect(far.receiving).toEqual({ 1: true });
    await expect.poll(() => guest.status()).toBe(3);
    expect(await guest.control(3, 0)).toBe(0);
    expect(await guest.status()).toBe(1);
  });

  test('saved settings are checked as commands are', () => {
    const { state } = netDevice(wire().backend);
    const saved = state.save();
    for (const bad of [{ pairs: 2 }, { vlans: [4096] }, { unicast: ['x'] }, { modes: undefined }]) {
      const settings = { ...saved.settings, ...bad };
      expect(() => state.restore({ ...saved, settings })).toThrow('is out of range');
    }
  });
});

test('the link command pulls the cable and tells the driver', async () => {
  const { far, guest, driver } = await start();
  await driver.command('link', { up: false });
  expect([await guest.status(), driver.events]).toEqual([0, [{ type: 'config-changed' }]]);
  await guest.send(frame(60));
  await driver.command('link', { up: true });
  await guest.send(frame(61));
  expect(far.sent.map(({ length }) => length)).toEqual([73]);
  await expect(driver.command('link', {})).rejects.toThrow('give { "up": true }');
});
