import { readFileSync, statSync, writeFileSync } from 'node:fs';
import block, { openImage } from 'belltrap/devices/block';
import { TestDriver } from 'belltrap/testing';
import { beforeEach, expect, test } from 'vitest';
import { dataOf, readRequest, statusOf, writeRequest } from '../../helpers/block.js';
import { needs } from '../../helpers/needs.js';
import * as q from '../../helpers/qcow2.js';
import { scratch } from '../../helpers/scratch.js';

const { KiB, MiB, rangesOf, readFrom } = q;
const SIZE = 6 * MiB + 1536;

beforeEach((t) => needs(t, 'qemu-img', 'qemu-io'));

/** A raw file of data with holes in it. */
function rawBase(path, size, random) {
  const bytes = random.bytes(size);
  for (let at = 0; at < size; at += MiB)
    bytes.fill(0, at + 300 * KiB, Math.min(at + 700 * KiB, size));
  writeFileSync(path, bytes);
  return bytes;
}

/** Each makes `disk` in a folder, and gives what it holds. */
const STARTS = {
  empty(folder, options) {
    q.createQcow2(`${folder}/disk`, SIZE, options);
    return Buffer.alloc(SIZE);
  },
  compressed(folder, options, random) {
    const bytes = rawBase(`${folder}/raw`, SIZE, random);
    q.qemuImg('convert', '-c', '-O', 'qcow2', '-o', options, `${folder}/raw`, `${folder}/disk`);
    return bytes;
  },
  chain(folder, options, random) {
    const bytes = Buffer.concat([rawBase(`${folder}/raw`, 4 * MiB + 512, random)], SIZE);
    q.createQcow2(`${folder}/middle`, 5 * MiB, 'cluster_size=8k,backing_file=raw,backing_fmt=raw');
    q.qemuIo(`${folder}/middle`, 'write -P 7 1M 100k', 'write -z 2M 64k');
    q.createQcow2(`${folder}/disk`, SIZE, `${options},backing_file=middle,backing_fmt=qcow2`);
    return bytes.fill(7, MiB, MiB + 100 * KiB).fill(0, 2 * MiB, 2 * MiB + 64 * KiB);
  },
  preallocated(folder, options) {
    q.createQcow2(`${folder}/disk`, SIZE, `${options},preallocation=metadata`);
    q.qemuIo(`${folder}/disk`, 'write -P 9 0 2M', 'write -z 1M 512k');
    return Buffer.alloc(SIZE)
      .fill(9, 0, MiB)
      .fill(9, 1.5 * MiB, 2 * MiB);
  },
};

/** Rounds of requests that run at once. They share clusters, but no sectors. */
async function churn(storage, model, random, rounds) {
  for (let round = 0; round < rounds; round++) {
    const work = [];
    let offset = random.below(model.length / 512) * 512;
    for (let i = 0; i < 8 && offset < model.length; i++) {
      const sectors = 1 + random.below([4, 64, 700, 5000][random.below(4)]);
      const [at, length] = [offset, Math.min(sectors * 512, model.length - offset)];
      const kind = random.below(8);
      offset += length + random.below(3) * 512;
      if (kind < 4) {
        const data = random.bytes(length);
        model.set(data, at);
        work.push(storage.write(rangesOf(data), at));
      } else if (kind === 4) {
        const expected = Buffer.from(model.subarray(at, at + length));
        work.push(
          readFrom(storage, at, length).then((got) => expect(got.equals(expected)).toBe(true)),
        );
      } else {
        model.fill(0, at, at + length);
        const discard = kind === 5 && storage.discard;
        work.push(
          discard ? storage.discard(at, length) : storage.writeZeroes(at, length, kind === 6),
        );
      }
    }
    if (random.below(4) === 0) work.push(storage.flush());
    await Promise.all(work);
  }
}

test.for([
  ['empty', 'compat=1.1'],
  ['empty', 'compat=0.10,cluster_size=4k'],
  ['empty', 'cluster_size=512,refcount_bits=2'],
  ['empty', 'cluster_size=1k,refcount_bits=1'],
  ['empty', 'cluster_size=2M,refcount_bits=32,lazy_refcounts=on'],
  ['compressed', 'compat=1.1'],
  ['compressed', 'compat=0.10,cluster_size=2k'],
  ['compressed', 'cluster_size=256k,refcount_bits=4', { direct: true }],
  ['chain', 'cluster_size=32k,refcount_bits=8'],
  ['chain', 'compat=0.10', { ioUring: false }],
  ['preallocated', 'cluster_size=16k', { sparse: false }],
])(
  'random writes and discards leave what QEMU agrees with: %s, %s',
  async ([start, options, more], t) => {
    const [folder, random] = [scratch(), q.seeded(options.length)];
    const model = STARTS[start](folder, options, random);
    for (let opening = 0; opening < 2; opening++) {
      const storage = await openImage(`${folder}/disk`, { backingFiles: true, ...more }).catch(
        (error) => {
          if (/support direct/.test(error.message)) t.skip('the scratch folder has no direct I/O');
          throw error;
        },
      );
      if (storage.blockSize > 512) t.skip('the scratch folder has blocks over 512 bytes');
      expect((await readFrom(storage)).equals(model)).toBe(true);
      await churn(storage, model, random, 10);
      expect((await readFrom(storage)).equals(model)).toBe(true);
      await storage.close();
    }
    q.expectImage(`${folder}/disk`, model);
  },
);

test("writes leave an image's own snapshots as they were", async () => {
  const [folder, random] = [scratch(), q.seeded()];
  const [path, model] = [`${folder}/disk`, STARTS.compressed(folder, 'cluster_size=4k', random)];
  q.qemuIo(path, 'write -P 3 1M 2M');
  const before = Buffer.from(model.fill(3, MiB, 3 * MiB));
  q.qemuImg('snapshot', '-c', 'before', path);
  const storage = await openImage(path);
  await churn(storage, model, random, 10);
  await storage.close();
  q.expectImage(path, model);
  q.qemuImg('snapshot', '-a', 'before', path);
  q.expectImage(path, before);
});

test('the refcount table grows with the file', async () => {
  const path = q.createQcow2(`${scratch()}/disk`, 5 * MiB, 'cluster_size=512,refcount_bits=64');
  const [storage, data] = [await openImage(path), q.seeded().bytes(5 * MiB)];
  await storage.write(rangesOf(data), 0);
  await storage.close();
  expect(readFileSync(path).readUInt32BE(56)).toBeGreaterThanOrEqual(4);
  q.expectImage(path, data);
});

test('discarded space goes back to the host, and its clusters are used again', async () => {
  const path = q.createQcow2(`${scratch()}/disk`, 64 * MiB);
  const [storage, data] = [await openImage(path), Buffer.alloc(4 * MiB, 1)];
  for (let at = 0; at < 64 * MiB; at += data.length) {
    await storage.write(rangesOf(data), at);
    await storage.discard(at, data.length);
    await storage.flush();
  }
  await storage.close();
  expect(statSync(path).blocks * 512).toBeLessThan(MiB);
  expect(statSync(path).size).toBeLessThan(64 * MiB);
  expect(q.checkImage(path)).toEqual({ leaks: 0 });
});

test('a read gives no promise once its tables and data are cached', async (t) => {
  const folder = scratch();
  STARTS.chain(folder, 'compat=1.1', q.seeded());
  q.qemuIo(`${folder}/disk`, 'write -P 1 0 64k', 'write -c -P 2 64k 64k', 'write -z 128k 64k');
  const raw = await openImage(`${folder}/raw`, { readOnly: true });
  const storage = await openImage(`${folder}/disk`, { backingFiles: true });
  t.onTestFinished(() => Promise.all([raw.close(), storage.close()]));
  const ranges = rangesOf(Buffer.alloc(256 * KiB));
  await storage.read(ranges, 0);
  // Of long reads that come together, every other one goes to a thread.
  const short = rangesOf(Buffer.alloc(32 * KiB));
  const inline = raw.read(short, 0);
  await inline;
  if (inline) t.skip('this file system has no reads that refuse to wait');
  for (let at = 16 * KiB; at < 224 * KiB; at += 32 * KiB)
    expect(storage.read(short, at)).toBeUndefined();
});

test.for(['compat=1.1', 'compat=0.10', 'cluster_size=512'])(
  'a disk grows, and what is added is zero whatever its backing file has there: %s',
  async (options) => {
    const folder = scratch();
    const base = Buffer.alloc(2 * MiB, 5);
    writeFileSync(`${folder}/raw`, base);
    const path = q.createQcow2(
      `${folder}/disk`,
      MiB + 512,
      `${options},backing_file=raw,backing_fmt=raw`,
    );
    const storage = await openImage(path, { backingFiles: true });
    const size = options.includes('512') ? 8 * MiB : 600 * MiB;
    await storage.resize(size);
    await storage.write(rangesOf(Buffer.alloc(512, 6)), size - 512);
    await storage.close();
    expect(q.checkImage(path)).toEqual({ leaks: 0 });
    const reads = [`5 0 ${MiB + 512}`, `0 ${MiB + 512} 4M`, `6 ${size - 512} 512`];
    expect(String(q.qemuIo(path, ...reads.map((read) => `read -P ${read}`)))).not.toMatch(/fail/);
  },
);

test('several queues allocate in one cluster over a backing file, and no write is lost', async () => {
  const folder = scratch();
  const model = STARTS.chain(folder, 'compat=1.1', q.seeded());
  const options = { path: `${folder}/disk`, backingFiles: true, numQueues: 4 };
  {
    await using driver = await TestDriver.start('block', { options });
    const writes = Array.from({ length: 128 }, (_, i) => {
      model.fill(i + 1, i * 1024, i * 1024 + 512);
      return driver.request(i % 4, writeRequest(2 * i, Buffer.alloc(512, i + 1)));
    });
    expect(new Set((await Promise.all(writes)).map(statusOf))).toEqual(new Set([0]));
    const read = await driver.request(0, readRequest(0, 128 * KiB));
    expect(dataOf(read).equals(model.subarray(0, 128 * KiB))).toBe(true);
  }
  q.expectImage(options.path, model);
});

test('a process in standby reads the tables only once the image is its own', async () => {
  const path = q.createQcow2(`${scratch()}/disk`, MiB);
  const [first, model] = [await openImage(path), Buffer.alloc(MiB)];
  const second = await openImage(path, { standby: true });
  for (const [i, [from, to]] of [
    [first, second],
    [second, first],
  ].entries()) {
    await from.write(rangesOf(Buffer.alloc(512, i + 1)), i * 128 * KiB);
    model.fill(i + 1, i * 128 * KiB, i * 128 * KiB + 512);
    await from.handover.release(false);
    await to.handover.acquire();
    expect((await readFrom(to)).equals(model)).toBe(true);
  }
  await Promise.all([first.close(), second.close()]);
  q.expectImage(path, model);
});

test.for(['raw', 'disk'])(
  'ephemeral disks share the %s image, and never change it',
  async (name) => {
    const folder = scratch();
    const start = STARTS.compressed(folder, 'compat=1.1', q.seeded()).subarray(0, 2048);
    const options = { path: `${folder}/${name}`, ephemeral: true };
    const before = readFileSync(options.path);
    await using one = await TestDriver.start('block', { options });
    await using other = await TestDriver.start(block, { options });
    expect(statusOf(await one.request(0, writeRequest(1, Buffer.alloc(512, 1))))).toBe(0);
    await one.reset();
    const changed = Buffer.from(start).fill(1, 512, 1024);
    expect(dataOf(await one.request(0, readRequest(0, 2048)))).toEqual(changed);
    expect(dataOf(await other.request(0, readRequest(0, 2048)))).toEqual(start);
    expect(readFileSync(options.path).equals(before)).toBe(true);

    await other.moveTo(block);
    await expect(one.moveTo(block)).rejects.toThrow(/was ephemeral, and its changes are gone/);
  },
);
