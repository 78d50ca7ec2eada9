// What the disk and memory devices keep when their process is killed or replaced.
import { field } from 'belltrap';
import block from 'belltrap/devices/block';
import { chain, TestDriver } from 'belltrap/testing';
import { expect, test } from 'vitest';
import { dataOf, makeImage, readRequest, statusOf, writeRequest } from '../helpers/block.js';
import { needs } from '../helpers/needs.js';
import { checkImage, createQcow2, MiB } from '../helpers/qcow2.js';
import { scratch } from '../helpers/scratch.js';

const supervised = (name, options) => TestDriver.start(name, { options, supervise: true });
const kill = (driver) => process.kill(driver.pid, 'SIGKILL');

test.for(['qcow2', 'ephemeral'])(
  'a %s disk keeps writes that were never flushed',
  async (kind, t) => {
    const ephemeral = kind === 'ephemeral';
    if (!ephemeral) needs(t, 'qemu-img');
    const path = ephemeral ? makeImage() : createQcow2(`${scratch()}/disk`, MiB);
    {
      await using driver = await supervised('block', { path, ephemeral });
      const write = async (n) =>
        expect(statusOf(await driver.request(0, writeRequest(n * 128, Buffer.alloc(512, n))))).toBe(
          0,
        );
      await write(1);
      await driver.replace();
      await write(2);
      kill(driver);
      await write(3);
      const disk = dataOf(await driver.request(0, readRequest(0, 2 ** 18)));
      expect([0, 1, 2, 3].map((n) => disk[n * 2 ** 16])).toEqual([0, 1, 2, 3]);
    }
    if (!ephemeral) checkImage(path);
  },
);

test('an ephemeral disk that nobody kept the overlay of does not carry on under its guest', async () => {
  const context = { thread: 0, keep: (_name, open) => open() };
  const disk = await block.create({ path: makeImage(), ephemeral: true }, context);
  expect(() => disk.run({ cause: 'recovery' })).toThrow(/changes ended with its last process/);
  await disk.close();
});

test('the balloon keeps its sizes and its statistics buffer', async () => {
  await using driver = await supervised('balloon', { statsInterval: 0 });
  const head = driver.submit('statistics', chain().readable(Buffer.alloc(10)));
  await driver.command('resize', { size: MiB });
  await driver.writeConfig(field.u32, 4, 200);
  kill(driver);
  await driver.request('deflate', chain().readable(Buffer.alloc(4)));
  expect(await driver.readConfig(field.array(field.u32, 2))).toEqual([256, 200]);
  expect(driver.unreturned()).toEqual([{ queue: 2, head }]);
});

test('virtio-mem keeps its blocks, and accepts a request that it had already carried out', async () => {
  await using driver = await supervised('mem', { address: 32 * MiB, size: 8 * MiB });
  const bytes = Buffer.alloc(24);
  bytes.writeUInt32LE(32 * MiB, 8);
  bytes.writeUInt16LE(1, 16);
  const plug = async () => (await driver.request(0, chain().readable(bytes).writable(10))).data[0];
  await driver.command('resize', { size: 4 * MiB });
  expect(await plug()).toBe(0);
  kill(driver);
  expect([await plug(), await plug()]).toEqual([0, 3]);
  expect(await driver.counters()).toMatchObject({
    plugged_bytes: 2 * MiB,
    requested_bytes: 4 * MiB,
  });
});
