import { field, HostFile } from 'belltrap';
import pmem from 'belltrap/devices/pmem';
import { chain, TestDriver } from 'belltrap/testing';
import { expect, onTestFinished, test, vi } from 'vitest';
import { makeImage } from '../helpers/block.js';

const SIZE = 2 ** 21;
const place = { address: 2 ** 32, size: SIZE };

async function send(driver, request = Buffer.alloc(4)) {
  const { data } = await driver.request(0, chain().readable(request).writable(4).cutAt(1, 5));
  return data.readInt32LE();
}

test('says where it is, and answers a flush only once the file is synced', async () => {
  await using driver = await TestDriver.start(pmem, {
    options: { file: makeImage(SIZE), ...place },
  });
  expect(await driver.readConfig(field.array(field.u53, 2))).toEqual([2 ** 32, SIZE]);
  const sync = vi.spyOn(HostFile.prototype, 'sync');
  onTestFinished(() => sync.mockRestore());
  expect([await send(driver), sync.mock.settledResults[0].type]).toEqual([0, 'fulfilled']);
  sync.mockRejectedValueOnce(new Error('the disk is gone'));
  expect(await send(driver)).toBe(-1);
  expect([await send(driver, Buffer.of(1, 0, 0, 0)), await send(driver, 'ab')]).toEqual([-1, -1]);
  expect(await driver.counters()).toMatchObject({
    flush_ops: 2,
    io_errors: 1,
    invalid_requests: 2,
  });
});

test('a file is shared only by devices that discard their writes', async () => {
  const options = { file: makeImage(SIZE), ...place, discardWrites: true };
  await using one = await TestDriver.start('pmem', { options });
  await using other = await TestDriver.start(pmem, { options });
  expect([await send(one), await send(other)]).toEqual([0, 0]);
  const start = (more) => TestDriver.start(pmem, { options: { ...options, ...more } });
  await expect(start({ discardWrites: false })).rejects.toThrow(/is in use/);
  await expect(start({ size: 2 * SIZE })).rejects.toThrow(/is shorter than/);
  await other.moveTo(pmem);
  await expect(other.moveTo(pmem, { ...options, address: 0 })).rejects.toThrow(
    /it had 2097152 bytes/,
  );
});
