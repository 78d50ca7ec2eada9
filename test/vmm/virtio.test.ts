import { readdirSync } from 'node:fs';
import fc from 'fast-check';
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { Logger } from '../../src/base/log.js';
import { VERSION_1 } from './fakes.js';
import { BASE, mmioRig, pciRig, signal } from './virtio-rig.js';

const NEEDS_RESET = 64;
/** Writes below this would move the registers away. */
const AFTER_BAR = 0x14;
let warn;
beforeEach(() => {
  warn = vi.spyOn(Logger.prototype, 'warn').mockImplementation(() => {});
  return () => warn.mockRestore();
});

describe.each([
  ['pci', pciRig, { address: BASE + 0x4004, value: undefined }],
  ['mmio', mmioRig, { address: BASE + 0x50, value: 1 }],
])('%s', (name, makeRig, trap) => {
  test('features are offered by word, and accepted only as a modern subset', async () => {
    const { get, set, negotiate } = makeRig();
    const words = [];
    for (const deviceSelect of [0, 1, 2, 0xffff_ffff]) {
      await set({ deviceSelect });
      words.push(await get('deviceFeatures'));
    }
    expect(words).toEqual([0x21, 1, 0, 0]);
    for (const [low, high, status] of [
      [2, 1, 3],
      [1, 0, 3],
      [0x21, 1, 11],
    ]) {
      await set({ status: 0 });
      await negotiate(low, high);
      expect(await get('status')).toBe(status);
    }
  });

  test('DRIVER_OK hands over the enabled queues, with their bells trapped', async () => {
    const { start, link, traps, set, events } = makeRig();
    const queue = await start();
    expect(link.activate.mock.lastCall[0]).toMatchObject({
      features: VERSION_1 | 1n,
      queues: [{ index: 1, size: 4, descriptorTable: 0x2_0000_1000, usedRing: 0x3000 }],
    });
    expect([...traps]).toEqual([{ ...trap, fd: queue.bellFd }]);
    await set({ status: 1 });
    await set({ status: 15 });
    expect([link.activate.mock.calls.length, events]).toEqual([1, ['activated']]);
  });

  test('an interrupt is relayed to the line until the driver has seen its cause', async () => {
    const { start, get, set, lineIsHigh } = makeRig();
    signal((await start()).interruptFd);
    await vi.waitUntil(lineIsHigh, 10_000);
    expect(await get('cause')).toBe(1);
    if (name === 'mmio') await set({ acknowledge: 1 });
    expect([lineIsHigh(), await get('cause')]).toEqual([false, 0]);
  });

  test('status 0 on a running device drops all state, and it starts afresh', async () => {
    const { start, get, set, link, traps, lineIsHigh, events } = makeRig();
    const open = readdirSync('/proc/self/fd').length;
    signal((await start()).interruptFd);
    await vi.waitUntil(lineIsHigh, 10_000);
    await set({ status: 0, queue: 1 });
    expect([link.reset.mock.calls.length, traps.size, lineIsHigh()]).toEqual([1, 0, false]);
    const names = ['status', 'ready', 'descLow', 'driverFeatures', 'cause'];
    for (const register of names) expect(await get(register), register).toBe(0);
    expect(await get('size')).toBe(8);
    expect(readdirSync('/proc/self/fd').length).toBe(open);
    await start();
    expect(events).toEqual(['activated', 'reset', 'activated']);
  });

  test('config space is fetched once while probing, and afresh while running', async () => {
    const { start, get, set, link, lineIsHigh } = makeRig();
    expect([await get('config'), await get('configEnd')]).toEqual([0x0403_0201, 0x0807]);
    expect(link.readConfig).toHaveBeenCalledOnce();
    await set({ config: 9, configEnd: 9 });
    expect([await get('config'), link.writeConfig.mock.calls.length]).toEqual([9, 1]);
    await start();
    link.config[0] = 10;
    expect(await get('config')).toBe(10);
    link.emit({ type: 'config-changed' });
    expect([lineIsHigh(), await get('generation'), await get('cause')]).toEqual([true, 1, 2]);
  });

  test.each([
    [
      'refuses its queues',
      ({ link, start }) => (link.activate.mockRejectedValueOnce(new Error('no')), start()),
    ],
    ['has a ring past 2^53', ({ start }) => start({ descHigh: 2 ** 21 })],
    ['skipped negotiation', ({ set }) => set({ status: 7 })],
    ['faults', ({ link, start }) => start().then(() => link.emit({ type: 'fault' }))],
    ['dies', ({ link, start }) => start().then(() => link.emit({ type: 'disconnected' }))],
  ])('a device that %s needs a reset, and works after one', async (_, provoke) => {
    const rig = makeRig();
    await provoke(rig);
    expect((await rig.get('status')) & NEEDS_RESET).toBe(NEEDS_RESET);
    expect(await rig.get('cause')).toBe(2);
    await rig.set({ status: 0 });
    await rig.start();
    expect(await rig.get('status')).toBe(15);
  });

  test('a device that faults while it is not active is told of the next reset', async () => {
    const { link, set } = makeRig();
    link.emit({ type: 'fault' });
    await set({ status: 0 });
    expect(link.reset).toHaveBeenCalledOnce();
  });

  test('another vCPU reads a status of 0 only once the reset is done', async () => {
    const { start, get, set, link } = makeRig();
    await start();
    let finish;
    link.reset.mockReturnValue(new Promise((resolve) => (finish = resolve)));
    const resetting = set({ status: 0 });
    expect(await get('status')).toBe(15);
    finish();
    await resetting;
    expect(await get('status')).toBe(0);
  });

  test('a call that fails lets the vCPU go on, and is logged once', async () => {
    const { start, get, set, link } = makeRig();
    await start();
    link.readConfig.mockRejectedValue(new Error('deadline'));
    link.reset.mockRejectedValue(new Error('deadline'));
    expect([await get('config'), await get('config')]).toEqual([0, 0]);
    await set({ status: 0 });
    expect([await get('status'), warn.mock.calls.length]).toEqual([0, 2]);
  });

  test('random accesses, from several vCPUs at once, throw nothing and leak nothing', async () => {
    const { host, transport, start, get, set, traps } = makeRig();
    const open = readdirSync('/proc/self/fd').length;
    const access = fc.record({
      page: fc.constantFrom(0, 0, 0, 0x1000, 0x2000, 0x3000, 0x4000, 0x8000, 0xff00),
      offset: fc.nat(0x110),
      bytes: fc
        .constantFrom(1, 2, 4, 8)
        .chain((n) => fc.uint8Array({ minLength: n, maxLength: n })),
      kind: fc.constantFrom('read', 'write', 'write', 'readConfig', 'writeConfig'),
    });
    const run = ({ page, offset, bytes, kind }) =>
      kind.endsWith('Config')
        ? transport[kind]?.(AFTER_BAR + offset, bytes.subarray(0, 4))
        : host.mmio[kind](BASE + page + offset, bytes);
    const property = fc.asyncProperty(fc.array(access, { size: 'medium' }), async (accesses) => {
      await start();
      expect(await get('status')).toBe(15);
      await Promise.all(accesses.map(run));
      await set({ status: 0 });
      expect([traps.size, host.interrupts.bound.size]).toEqual([0, 0]);
    });
    await fc.assert(property, { numRuns: 60 });
    expect(readdirSync('/proc/self/fd').length).toBe(open);
  });
});

test('mmio identifies itself, and has no queue or shared memory past the last', async () => {
  const { get, set } = mmioRig();
  const names = ['magic', 'version', 'deviceId', 'sizeMax', 'sharedLength'];
  expect(await Promise.all(names.map(get))).toEqual([0x7472_6976, 2, 2, 64, 0xffff_ffff]);
  await set({ queue: 2, ready: 1 });
  expect([await get('sizeMax'), await get('ready')]).toEqual([0, 0]);
});
