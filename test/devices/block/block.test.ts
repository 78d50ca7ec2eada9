import { randomBytes } from 'node:crypto';
import { readFileSync, statSync, truncateSync } from 'node:fs';
import { copyToRanges, defineDevice, field } from 'belltrap';
import block, { blockDevice } from 'belltrap/devices/block';
import { chain, TestDriver } from 'belltrap/testing';
import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import {
  Blk,
  dataOf,
  extent,
  flushRequest,
  header,
  makeImage,
  readRequest,
  statusOf,
  writeRequest,
} from '../../helpers/block.js';
import { scratch } from '../../helpers/scratch.js';

const [OK, IOERR, UNSUPP] = [0, 1, 2];
const [F_RO, F_FLUSH, F_DISCARD] = [1n << 5n, 1n << 9n, 1n << 13n];
const open = (options) => TestDriver.start(block, { options });
const status = async (driver, request) => statusOf(await driver.request(0, request));
const clear = (type, ...extents) =>
  chain()
    .readable(header(type), ...extents)
    .writable(1);

test.for([{}, { direct: true }])(
  'agrees with a model however requests are cut: %o',
  async (options) => {
    const path = makeImage(1 << 16);
    const model = Buffer.alloc(1 << 16);
    await using driver = await open({ path, numQueues: 2, ...options });
    const unit = await driver.readConfig(field.u32, 20);
    const requests = fc.record({
      write: fc.boolean(),
      at: fc.nat(11).map((blocks) => blocks * unit),
      length: fc.nat(4).map((blocks) => blocks * unit),
      cuts: fc.array(fc.oneof(fc.nat(20), fc.nat(2100)), { maxLength: 5 }),
      indirect: fc.boolean(),
      queue: fc.nat(1),
      fill: fc.uint8Array({ minLength: 3, maxLength: 7 }),
    });
    await fc.assert(
      fc.asyncProperty(requests, async ({ write, at, length, cuts, indirect, queue, fill }) => {
        const data = Buffer.alloc(length, fill);
        const request = (
          write ? writeRequest(at / 512, data) : readRequest(at / 512, length)
        ).cutAt(...cuts);
        const used = await driver.request(queue, indirect ? request.indirect() : request);
        expect([statusOf(used), used.written]).toEqual([OK, write ? 1 : length + 1]);
        if (write) model.set(data, at);
        else expect(dataOf(used).equals(model.subarray(at, at + length))).toBe(true);
      }),
      { numRuns: 200 },
    );
    expect(readFileSync(path).equals(model)).toBe(true);
  },
);

test('discard frees space, and write-zeroes zeroes', async () => {
  const path = makeImage();
  await using driver = await open({ path });
  await driver.request(0, writeRequest(0, Buffer.alloc(1 << 20, 1)));
  await driver.request(0, flushRequest());
  const before = statSync(path).blocks;
  expect(await status(driver, clear(Blk.Discard, extent(1024, 1024)))).toBe(OK);
  expect(statSync(path).blocks).toBeLessThan(before);
  expect(await status(driver, clear(Blk.WriteZeroes, extent(1, 1), extent(3, 1, 1)))).toBe(OK);
  const image = readFileSync(path);
  expect([0, 1, 2, 3, 4].map((sector) => image[sector * 512])).toEqual([1, 0, 1, 0, 1]);
  expect(await driver.counters()).toMatchObject({
    write_bytes: 1 << 20,
    write_ops: 1,
    read_latency_min: 0,
  });
});

test('a bad request gets its status, and changes nothing', async () => {
  const path = makeImage(4096, 'keep');
  const before = readFileSync(path);
  await using driver = await open({ path, serial: 'abc' });
  const ones = Buffer.alloc(512, 1);
  const cases = [
    [IOERR, readRequest(8, 512)],
    [IOERR, readRequest(0, 511)],
    [IOERR, readRequest(2n ** 55n, 512)],
    [IOERR, writeRequest(2n ** 64n - 1n, ones)],
    [IOERR, writeRequest(7, Buffer.alloc(1024, 1))],
    [IOERR, chain().readable('short').writable(1)],
    [IOERR, chain().readable(header(Blk.In), ones).writable(1)],
    [IOERR, chain().readable(header(Blk.Out)).writable(512, 1)],
    [
      IOERR,
      chain()
        .readable(header(Blk.Out), ones)
        .at(2 ** 40, 512)
        .writable(1),
    ],
    [IOERR, clear(Blk.WriteZeroes, extent(0, 1), extent(8, 1))],
    [IOERR, clear(Blk.Discard, extent(0, 1), 'x')],
    [UNSUPP, clear(Blk.Discard, extent(0, 8, 1))],
    [UNSUPP, clear(Blk.WriteZeroes, extent(0, 8, 2))],
    [UNSUPP, chain().readable(header(99)).writable(1)],
    [undefined, chain().readable(header(Blk.Out), ones)],
  ];
  for (const [index, [expected, request]] of cases.entries()) {
    expect(await status(driver, request), `case ${index}`).toBe(expected);
  }
  expect(readFileSync(path)).toEqual(before);
  const id = await driver.request(0, chain().readable(header(Blk.GetId)).writable(20, 1));
  expect(id.data).toEqual(Buffer.concat([Buffer.from('abc')], 21));
});

test('a write that is too long for a small ring is told so', async () => {
  await using driver = await TestDriver.start(block, {
    options: { path: makeImage() },
    queueSize: 64,
  });
  const cuts = Array.from({ length: 100 }, (_, i) => 16 + 512 * i);
  expect(
    await status(
      driver,
      writeRequest(0, Buffer.alloc(51_200))
        .cutAt(...cuts)
        .indirect(),
    ),
  ).toBe(IOERR);
});

test('a read-only disk refuses changes, and can be shared', async () => {
  const path = makeImage();
  await using driver = await open({ path, readonly: true });
  await using other = await open({ path, readonly: true });
  expect(other.features & (F_RO | F_DISCARD)).toBe(F_RO);
  expect(await status(driver, writeRequest(0, Buffer.alloc(512)))).toBe(IOERR);
  expect(await status(driver, clear(Blk.WriteZeroes, extent(0, 1)))).toBe(IOERR);
  expect(await status(driver, flushRequest())).toBe(OK);
  await expect(open({ path })).rejects.toThrow(/disk.img is in use/);
});

test('an image of 300,000,000 bytes serves its whole sectors, with a warning', async () => {
  const log = { warn: vi.fn() };
  const odd = defineDevice(() => blockDevice({ size: 300_000_000, read() {} }, { log }));
  await using driver = await TestDriver.start(odd);
  expect(await driver.readConfig(field.u53)).toBe(585_937);
  expect(await status(driver, readRequest(585_936, 512))).toBe(OK);
  expect(await status(driver, readRequest(585_937, 512))).toBe(IOERR);
  expect(log.warn).toHaveBeenCalledWith(expect.stringContaining('last 256 bytes'));
});

test('an image that cannot be served is refused by name', async () => {
  await expect(open({ path: '/no/such.img' })).rejects.toThrow(
    'cannot open /no/such.img: no such file',
  );
  await expect(open({ path: scratch(), readonly: true })).rejects.toThrow(/directory/);
  await expect(open({ path: makeImage(4096, 'vhdxfile') })).rejects.toThrow(/vhdx/i);
  await expect(open({ path: makeImage(), queueSize: 100 })).rejects.toThrow(/power of two/);
});

test("only a disk that was guessed to be raw refuses qcow2's magic", async () => {
  const magic = Buffer.concat([Buffer.from('QFI\xfb', 'latin1')], 1024);
  await using guessed = await open({ path: makeImage() });
  await using declared = await open({ path: makeImage(), imageType: 'raw' });
  expect(await status(guessed, writeRequest(0, magic).cutAt(18))).toBe(IOERR);
  expect(await status(guessed, writeRequest(1, magic))).toBe(OK);
  expect(await status(declared, writeRequest(0, magic))).toBe(OK);
});

test('a disk grows on command, and a shrunken image fails its reads', async () => {
  const path = makeImage(4096);
  await using driver = await open({ path });
  await driver.command('resize', { size: 8192 });
  expect([await driver.readConfig(field.u53), driver.events]).toEqual([
    16,
    [{ type: 'config-changed' }],
  ]);
  await expect(driver.command('resize', { size: 512 })).rejects.toThrow(/at least 8192/);
  expect(await status(driver, readRequest(15, 512))).toBe(OK);
  truncateSync(path, 4096);
  expect(await status(driver, readRequest(15, 512))).toBe(IOERR);
  await expect(driver.moveTo(block)).rejects.toThrow(/had 8192 bytes/);
});

describe('over slow storage', () => {
  async function slowDisk(settings) {
    const calls = [];
    const wait = (name) => (ranges) =>
      new Promise((resolve, reject) => calls.push({ name, ranges, resolve, reject }));
    const storage = {
      size: 1 << 20,
      read: wait('read'),
      write: wait('write'),
      flush: wait('flush'),
    };
    const driver = await TestDriver.start(
      defineDevice(() => ({ ...blockDevice(storage), close() {} })),
      settings,
    );
    const called = (count) => vi.waitFor(() => expect(calls).toHaveLength(count));
    return { driver, calls, called, [Symbol.asyncDispose]: () => driver[Symbol.asyncDispose]() };
  }

  test('many requests are in flight, finish in any order, and fail alone', async () => {
    await using disk = await slowDisk();
    const reads = Array.from({ length: 40 }, (_, i) => disk.driver.request(0, readRequest(i, 512)));
    await disk.called(40);
    const data = randomBytes(512);
    copyToRanges(disk.calls[39].ranges, data);
    disk.calls[39].resolve();
    expect(dataOf(await reads[39])).toEqual(data);
    disk.calls[0].reject(Object.assign(new Error('no space'), { code: 'ENOSPC' }));
    for (const call of disk.calls) call.resolve();
    expect((await Promise.all(reads)).map(statusOf)).toEqual([IOERR, ...Array(39).fill(OK)]);
  });

  test.for([
    ['a flush', 0n, flushRequest(), ['flush']],
    [
      'a write from a driver that cannot flush',
      F_FLUSH,
      writeRequest(0, Buffer.alloc(512)),
      ['write', 'flush'],
    ],
  ])('%s completes only once storage is synced', async ([, decline, request, names]) => {
    await using disk = await slowDisk({ decline });
    const done = disk.driver.request(0, request);
    for (const [index, name] of names.entries()) {
      await disk.called(index + 1);
      expect([disk.calls[index].name, disk.driver.queue(0).used.index]).toEqual([name, 0]);
      disk.calls[index].resolve();
    }
    expect(statusOf(await done)).toBe(OK);
  });
});
