import { execFileSync } from 'node:child_process';
import { readFileSync, truncateSync, writeFileSync } from 'node:fs';
import block, { openImage } from 'belltrap/devices/block';
import { TestDriver } from 'belltrap/testing';
import { beforeEach, expect, test } from 'vitest';
import { readRequest, statusOf, writeRequest } from '../../helpers/block.js';
import { needs } from '../../helpers/needs.js';
import { belltrap } from '../../helpers/process.js';
import { createQcow2, KiB, MiB, qemuImg, qemuIo } from '../../helpers/qcow2.js';
import { scratch } from '../../helpers/scratch.js';

beforeEach((t) => needs(t, 'qemu-img', 'qemu-io'));

function edit(path, change) {
  const bytes = readFileSync(path);
  change(bytes);
  writeFileSync(path, bytes);
}

async function expectRefusal(path, message, options = {}) {
  const before = readFileSync(path);
  await expect(openImage(path, options)).rejects.toThrow(message);
  expect(readFileSync(path).equals(before)).toBe(true);
}

test.for([
  ['vpc', 'subformat=dynamic', /is a vhd image/],
  ['vpc', 'subformat=fixed', /is a vhd image/],
  ['vhdx', 'log_size=1M', /is a vhdx image/],
  ['vmdk', 'subformat=monolithicSparse', /is a vmdk image/],
  ['vmdk', 'subformat=monolithicFlat', /is a vmdk image/],
  ['qcow', 'encryption=off', /qcow version 1/],
  ['qcow2', 'extended_l2=on', /extended L2 entries/],
  ['qcow2', 'compression_type=zstd', /zstd compression/],
  ['qcow2', 'data_file=FOLDER/data', /an external data file/],
])('%s with %s is refused by name, and left untouched', async ([format, options, message]) => {
  const folder = scratch();
  qemuImg('create', '-f', format, '-o', options.replace('FOLDER', folder), `${folder}/disk`, '1M');
  await expectRefusal(`${folder}/disk`, message);
});

test('a header that is wrong, or asks too much, is refused', async () => {
  const path = createQcow2(`${scratch()}/disk`, MiB);
  const good = readFileSync(path);
  const [refcountTable, l1] = [48, 40].map((at) => Number(good.readBigUInt64BE(at)));
  // By offset in the specification: a 32-bit word, and what to put there.
  for (const [at, value, message] of [
    [4, 4, /qcow version 4/],
    [20, 8, /cluster size/],
    [20, 22, /cluster size/],
    [24, 2 ** 31, /L1 table is too small/],
    [32, 2, /encryption \(LUKS\)/],
    [36, 2 ** 32 - 1, /L1 table claims/],
    [36, 2 ** 20, /past the end/],
    [44, l1 + 8, /L1 table is misaligned/],
    [52, l1 - 64 * KiB, /on top of a table|misaligned/],
    [56, 2 ** 32 - 1, /refcount table claims/],
    [76, 2 ** 20, /unknown feature 20/],
    [96, 7, /wider than 64 bits/],
    [100, 2 ** 31, /header claims/],
    [116, 2 ** 31, /extension is too long/],
    [refcountTable + 4, l1, /on top of a table/],
  ]) {
    writeFileSync(path, good);
    edit(path, (bytes) => bytes.writeUInt32BE(value, at));
    await expectRefusal(path, message);
  }
  writeFileSync(path, good);
  truncateSync(path, 100 * KiB);
  await expectRefusal(path, /past the end of the file/);
  writeFileSync(path, 'plain');
  await expectRefusal(path, /is no qcow2 image/, { imageType: 'qcow2' });
});

test.for([
  [79, 1, /dirty flag.*qemu-img check -r all/],
  [79, 2, /corrupt flag/],
  [95, 1, /persistent bitmaps/],
])('a flag in byte %i, of value %i, allows only reading', async ([at, value, message]) => {
  const path = createQcow2(`${scratch()}/disk`, MiB);
  edit(path, (bytes) => (bytes[at] = value));
  await expectRefusal(path, message);
  await (await openImage(path, { readOnly: true })).close();
});

test('backing files are followed only when asked for, and only if they are plain images', async () => {
  const folder = scratch();
  const path = createQcow2(`${folder}/disk`, MiB);
  const backWith = (name, format, image = path) =>
    qemuImg('rebase', '-u', '-b', name, '-F', format, image);
  const follow = { backingFiles: true };
  execFileSync('mkfifo', [`${folder}/pipe`]);
  for (const [name, format, message] of [
    ['missing', 'raw', /backing file missing, but cannot open .*no such file/],
    ['pipe', 'raw', /no file or block device/],
    ['scheme:name', 'raw', /protocol is not supported/],
    ['other', 'vdi', /format vdi is not supported/],
  ]) {
    backWith(name, format);
    await expectRefusal(path, /give backing_files=on/);
    await expectRefusal(path, message, follow);
  }
  backWith('disk', 'qcow2', createQcow2(`${folder}/other`, MiB));
  backWith('other', 'qcow2');
  await expectRefusal(path, /loops/, { ...follow, readOnly: true });
  await expectRefusal(path, /disk is in use/, follow);

  const flags = ['--path', path, '--image-type', 'qcow2', '--grpc', `unix:${folder}/socket`];
  const { status, stderr } = await belltrap(['device', 'block', ...flags]).exited;
  expect([status, stderr]).toEqual([1, expect.stringMatching(/^.*--backing-files\n$/)]);
});

test('a backing file that is said to be raw is never read as qcow2', async () => {
  const folder = scratch();
  const inner = readFileSync(createQcow2(`${folder}/inner`, MiB));
  const path = createQcow2(`${folder}/disk`, MiB, 'backing_file=inner,backing_fmt=raw');
  await using driver = await TestDriver.start(block, { options: { path, backingFiles: true } });
  const { writable } = await driver.request(0, readRequest(0, 512));
  expect(writable.subarray(0, 512)).toEqual(inner.subarray(0, 512));
});

test('a wrong entry fails its own requests, and cannot get a table overwritten', async () => {
  const path = createQcow2(`${scratch()}/disk`, 1024 * MiB);
  qemuIo(path, 'write -P 1 0 512k', 'write -c -P 2 1M 64k');
  const OWNED = 1n << 63n;
  edit(path, (bytes) => {
    const l1 = bytes.readBigUInt64BE(40);
    const l2 = Number(bytes.readBigUInt64BE(Number(l1)) - OWNED);
    const entries = [OWNED | (1n << 40n), OWNED | 0x50200n, OWNED | (1n << 57n), OWNED | l1];
    entries.forEach((entry, i) => bytes.writeBigUInt64BE(entry, l2 + 8 * (i + 1)));
    bytes.writeBigUInt64BE(OWNED | (1n << 45n), Number(l1) + 8);
    bytes[Number(bytes.readBigUInt64BE(l2 + 8 * 16) & 0xffff_ffffn)] = 0xff;
  });
  const before = readFileSync(path);
  {
    await using driver = await TestDriver.start(block, { options: { path } });
    const statuses = async (request) => {
      const all = [0, 1, 2, 3, 4, 5, 16, 8192].map((n) => driver.request(0, request(n * 128)));
      return (await Promise.all(all)).map(statusOf);
    };
    expect(await statuses((at) => readRequest(at, 512))).toEqual([0, 1, 1, 1, 0, 0, 1, 1]);
    const same = Buffer.alloc(512, 1);
    expect(await statuses((at) => writeRequest(at, same))).toEqual([0, 1, 1, 1, 1, 0, 1, 1]);
  }
  expect(readFileSync(path).subarray(0, before.length).equals(before)).toBe(true);
});
