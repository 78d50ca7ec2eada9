import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { defineDevice, field, option, RingFeature, WritableChain } from 'belltrap';
import { chain, TestDriver } from 'belltrap/testing';
import { describe, expect, test, vi } from 'vitest';
import upper, { Layout } from '../fixtures/upper-device.js';
import { ROOT } from '../helpers/process.js';

const say = (text, room = 16) => chain().readable(text).writable(room);
const shout = async (driver, text) => String((await driver.request('shout', say(text))).data);

describe.for([
  ['in this process', upper],
  ['spawned', `${ROOT}test/fixtures/upper-device.ts`],
])('a device %s', ([, subject]) => {
  test('serves, is configured, and survives bad requests, faults and resets', async () => {
    await using driver = await TestDriver.start(subject, { options: { suffix: '!' } });
    expect(driver.description).toMatchObject({
      type: 42,
      queues: [{ name: 'shout', maxSize: 16 }],
    });
    expect(await shout(driver, 'hi')).toBe('HI!');
    await vi.waitFor(() => expect(driver.events).toContainEqual({ type: 'config-changed' }));
    await driver.writeConfig(Layout, 0, { served: 99, mode: 7 });
    expect(await driver.readConfig(Layout)).toEqual({ served: 1, mode: 7 });
    await expect(driver.readConfig(field.u32, 4)).rejects.toThrow(/outside a config space/);
    expect(await driver.command('echo', { a: [1] })).toEqual({ a: [1] });
    await expect(driver.command('ecko')).rejects.toThrow(/did you mean echo/);

    expect((await driver.request(0, say('too long', 1))).written).toBe(0);
    expect((await driver.request(0, say('x').corrupt('nested-indirect'))).written).toBe(0);
    expect(await shout(driver, 'alive')).toBe('ALIVE!');
    expect(await driver.counters()).toMatchObject({ runs: 2, bad_requests: 2, requests: 4 });

    driver.queue(0).publishHead(500);
    await expect(shout(driver, 'stuck')).rejects.toThrow(/queue 0 has stopped: head 500/);
    await driver.reset({ decline: RingFeature.EventIdx, queueSize: 4, startIndex: 65_535 });
    expect(await driver.readConfig(Layout)).toMatchObject({ mode: 1 });
    expect([await shout(driver, 'a'), await shout(driver, 'b')]).toEqual(['A!', 'B!']);

    await driver.request(0, say('crash')).catch(() => undefined);
    await vi.waitFor(() => expect(driver.events.at(-1).message).toMatch(/a fault in the device/));
    await driver.reset();
    expect(await shout(driver, 'again')).toBe('AGAIN!');
  });

  test('pauses once its requests are done, and carries its state to another instance', async () => {
    await using driver = await TestDriver.start(subject);
    await driver.writeConfig(field.u16, 4, 9);
    const slow = shout(driver, 'slow');
    await vi.waitFor(async () => expect((await driver.counters()).requests).toBe(1));
    await driver.pause();
    expect(driver.queue(0).used.index).toBe(1);
    const queued = shout(driver, 'queued');
    await sleep(20);
    expect(driver.unreturned()).toHaveLength(1);
    await driver.moveTo(subject);
    expect([await slow, await queued]).toEqual(['SLOW', 'QUEUED']);
    expect(await driver.readConfig(Layout)).toEqual({ served: 2, mode: 9 });
    await driver.reset();
    expect(await driver.readConfig(Layout)).toMatchObject({ mode: 1 });
  });
});

test('a held chain does not hold up a pause, and is served again after a restore', async () => {
  const holder = defineDevice(() => ({
    type: 42,
    queues: [{ name: 'receive', holdsChains: true }],
    async run(device) {
      for await (const desc of device.takeStream(0)) {
        if (device.cause !== 'restore') await once(device.signal, 'abort');
        using reply = WritableChain.from(desc);
        reply.write(Buffer.from(device.cause));
      }
    },
  }));
  await using driver = await TestDriver.start(holder);
  driver.submit(0, chain().writable(16));
  await vi.waitFor(async () => expect((await driver.counters()).requests).toBe(1));
  await driver.moveTo(holder);
  expect(String((await driver.completions(0).next()).value.data)).toBe('restore');
});

test('a chain that is never returned is reported', async () => {
  const idle = defineDevice(() => ({ type: 42, queues: ['ignored'], run: () => undefined }));
  await using driver = await TestDriver.start(idle, { timeoutMs: 20 });
  await expect(driver.request(0, say('x'))).rejects.toMatchObject({ code: 'NEVER_RETURNED' });
  expect(driver.unreturned()).toEqual([{ queue: 0, head: 0 }]);
});

test('options are typed, checked, and may be text', async () => {
  const options = {
    blockSize: option.size({ description: 'a size', default: 512 }),
    count: option.integer({ description: 'how many', min: 1, max: 9 }),
    fast: option.flag({ description: 'a flag' }),
    mode: option.choice(['byte-range', 'full'], { description: 'a word', optional: true }),
  };
  const create = vi.fn(() => ({ type: 42, queues: ['q'], run() {} }));
  const start = (given) => TestDriver.start(defineDevice({ options }, create), { options: given });
  await (await start({ block_size: '4K', count: '0x2', mode: 'ByteRange' }))[Symbol.asyncDispose]();
  expect(create.mock.calls[0][0]).toEqual({
    blockSize: 4096,
    count: 2,
    fast: false,
    mode: 'byte-range',
  });
  await expect(start({})).rejects.toThrow('option count is required');
  await expect(start({ count: 10 })).rejects.toThrow(
    "option count: '10' is not a whole number from 1 to 9",
  );
  await expect(start({ count: 1, fast: 'maybe' })).rejects.toThrow('is not on or off');
  await expect(start({ cuont: 1 })).rejects.toThrow('unknown option cuont: did you mean count?');
});

test.for([
  [{ run: undefined }, /no run function/],
  [{ type: 0 }, /no device type/],
  [{ features: 1 }, /bigint/],
  [{ features: 1n << 34n }, /runtime's to offer/],
  [{ queues: [] }, /1 to 256 queues/],
  [{ queues: [{ name: 'q', maxSize: 65_536 }] }, /up to 32768/],
])('a wrong definition is refused, and closed (%#)', async ([change, message]) => {
  const close = vi.fn();
  const wrong = defineDevice(() => ({ type: 42, queues: ['q'], run() {}, close, ...change }));
  await expect(TestDriver.start(wrong)).rejects.toThrow(message);
  expect(close).toHaveBeenCalledOnce();
});
