import { execFileSync, spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { copyFromRanges, DeviceRange, HostFile } from 'belltrap';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { fileSystemKind } from '../../../src/sys/statfs.js';
import { scratch } from '../../helpers/scratch.js';

const [PAGE, PAGES] = [4096, 1024];
const NO_MAPPING = 'the temporary folder is not on ext4, XFS, Btrfs or F2FS';
const mappingsOf = (path) => fs.readFileSync('/proc/self/maps', 'utf8').split(path).length - 1;

async function read(file, position, length, cut = length) {
  const ranges = DeviceRange.wrap(Buffer.alloc(length, 0xee)).splitAt(cut);
  const count = await file.read(ranges, position);
  return copyFromRanges(ranges).subarray(0, count);
}

/** Reads the pages until they are mapped. Any major fault in this process puts that off. */
function heat(file, path, pages) {
  return vi.waitUntil(
    async () => {
      for (let round = 0; round < 100; round++) {
        for (const page of pages) await read(file, page * PAGE, PAGE);
      }
      return mappingsOf(path) > 0;
    },
    { timeout: 30_000 },
  );
}

const evict = (path) =>
  execFileSync('dd', [`if=${path}`, 'iflag=nocache', 'count=0', 'status=none']);

function open(t, path) {
  const file = HostFile.open(path);
  onTestFinished(() => file.close());
  t.skip(fileSystemKind(file.fd) !== 'disk', NO_MAPPING);
  return file;
}

/** A cached file of two stretches, both mapped. */
async function hotFile(t) {
  const [path, model] = [join(scratch(), 'image'), randomBytes(PAGES * PAGE)];
  fs.writeFileSync(path, model);
  const file = open(t, path);
  await heat(file, path, [511, 1023, 0, 512]);
  return { path, model, file };
}

test('mapped reads give what the file holds, whoever writes it', async (t) => {
  const { path, model, file } = await hotFile(t);
  const other = fs.openSync(path, 'r+');
  onTestFinished(() => fs.closeSync(other));
  const step = fc.record({
    position: fc.nat(model.length),
    length: fc.nat(10 * PAGE),
    cut: fc.nat(10 * PAGE),
    writes: fc.boolean(),
  });
  const property = fc.asyncProperty(step, async ({ position, length, cut, writes }) => {
    const part = model.subarray(position, position + length);
    if (writes) fs.writeSync(other, part.fill(cut), 0, part.length, position);
    file.prefetch(cut * position);
    expect((await read(file, position, length, Math.min(cut, length))).equals(part)).toBe(true);
  });
  await fc.assert(property, { numRuns: 500 });
});

test.for([0, 100, 5 * PAGE, 5 * PAGE + 100, 511 * PAGE + 1])(
  'a file that someone cuts to %i bytes gives short reads, and no zeros or signal',
  async (size, t) => {
    for (const page of [0, 5, 6, 510]) {
      const { path, model, file } = await hotFile(t);
      fs.truncateSync(path, size);
      const left = model.subarray(0, size).subarray(page * PAGE, (page + 1) * PAGE);
      expect((await read(file, page * PAGE, PAGE)).equals(left)).toBe(true);
    }
  },
);

test('a page that is not cached is left to the kernel, even beside hot ones', async (t) => {
  const [path, model] = [join(scratch(), 'image'), randomBytes(PAGES * PAGE)];
  fs.writeFileSync(path, model);
  const file = open(t, path);
  await file.sync();
  evict(path);
  await heat(file, path, [400, 300]);
  const { majorPageFault } = process.resourceUsage();
  for (let page = 0; page < 256; page += 8) {
    const wanted = model.subarray(page * PAGE, (page + 1) * PAGE);
    expect((await read(file, page * PAGE, PAGE)).equals(wanted)).toBe(true);
  }
  // Node's own code may fault too, but not for each read.
  expect(process.resourceUsage().majorPageFault - majorPageFault).toBeLessThan(16);
});

test('once it meets a page that has been evicted, it goes back to asking the kernel', async (t) => {
  const [path, model] = [join(scratch(), 'image'), randomBytes(PAGES * PAGE)];
  const writer = fs.openSync(path, 'w');
  // Page by page, so that the kernel keeps them apart and can evict those that are not mapped.
  for (let at = 0; at < model.length; at += PAGE) fs.writeSync(writer, model, at, PAGE);
  fs.fsyncSync(writer);
  fs.closeSync(writer);
  const file = open(t, path);
  await heat(file, path, [511, 500]);
  evict(path);
  const { majorPageFault } = process.resourceUsage();
  for (let page = 0; page < 384; page++) {
    const wanted = model.subarray(page * PAGE, (page + 1) * PAGE);
    expect((await read(file, page * PAGE, PAGE)).equals(wanted)).toBe(true);
    // The kernel's clock ticks at least every 10 ms.
    if (page < 8) await sleep(11);
  }
  expect(process.resourceUsage().majorPageFault - majorPageFault).toBeLessThan(100);
});

test('mappings go when the file is closed, has a hole punched, or is left alone', async (t) => {
  const { path, file } = await hotFile(t);
  await file.punchHole(0, PAGE);
  expect(mappingsOf(path)).toBe(0);
  await heat(file, path, [511, 0]);
  expect(await read(file, 0, PAGE)).toEqual(Buffer.alloc(PAGE));
  await vi.waitFor(() => expect(mappingsOf(path)).toBe(0), { timeout: 20_000, interval: 200 });
  await heat(file, path, [511, 0]);
  await file.close();
  expect(mappingsOf(path)).toBe(0);
});

test('a SIGBUS from anywhere else still ends the process', async (t) => {
  const { path } = await hotFile(t);
  const script = `
    import { DeviceRange, HostFile } from './dist/index.js';
    const file = HostFile.open(process.argv[1]);
    const page = [DeviceRange.wrap(Buffer.alloc(4096))];
    for (let i = 0; i < 200; i++) await file.read(page, (i % 2) * 4096);
    process.kill(process.pid, 'SIGBUS');`;
  const command = ['-c', 'ulimit -c 0; exec "$@"', 'sh', process.execPath, '--input-type=module'];
  const { signal } = spawnSync('sh', [...command, '-e', script, path], { timeout: 30_000 });
  expect(signal).toBe('SIGBUS');
});
