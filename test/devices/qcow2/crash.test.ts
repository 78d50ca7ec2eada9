// Records every change to the file, and has QEMU judge the file as a crash could have left it.
import { readFileSync, writeFileSync } from 'node:fs';
import { copyFromRanges, HostFile } from 'belltrap';
import { openImage } from 'belltrap/devices/block';
import { expect, onTestFinished, test, vi } from 'vitest';
import { needs } from '../../helpers/needs.js';
import {
  checkImage,
  createQcow2,
  KiB,
  qemuImg,
  qemuIo,
  rangesOf,
  readFrom,
  seeded,
} from '../../helpers/qcow2.js';
import { scratch } from '../../helpers/scratch.js';

const SIZE = 256 * KiB;

/** Each change is a function from the file's bytes to its next bytes. */
function record() {
  const log = [];
  const spy = (method, describe) => {
    const original = HostFile.prototype[method];
    vi.spyOn(HostFile.prototype, method).mockImplementation(function (...args) {
      log.push(describe(...args));
      return original.apply(this, args);
    });
  };
  const put = (data, at) => (file) => {
    const next = Buffer.concat([file], Math.max(file.length, at + data.length));
    next.set(data, at);
    return next;
  };
  const clear = (at, length) => (file) =>
    Buffer.from(file).fill(0, at, Math.min(at + length, file.length));
  spy('write', (ranges, at) => put(copyFromRanges(ranges), at));
  spy('truncate', (size) => (file) => Buffer.concat([file], size));
  spy('punchHole', clear);
  spy('zeroRange', clear);
  spy('sync', () => 'sync');
  onTestFinished(() => vi.restoreAllMocks());
  return log;
}

test('a kill after any write, or a power cut that keeps any of them, leaks at worst', async (t) => {
  needs(t, 'qemu-img', 'qemu-io');
  const [folder, random] = [scratch(), seeded()];
  const [path, crashed] = [`${folder}/disk`, `${folder}/crashed`];
  writeFileSync(`${folder}/raw`, Buffer.alloc(SIZE / 2, 1));
  createQcow2(path, SIZE, 'cluster_size=1k,refcount_bits=64,backing_file=raw,backing_fmt=raw');
  qemuIo(path, 'write -P 2 8k 4k', 'write -c -P 3 16k 1k');
  qemuImg('snapshot', '-c', 'shared', path);
  let durable = readFileSync(path);

  const storage = await openImage(path, { backingFiles: true });
  const model = await readFrom(storage);
  const log = record();
  // What each sector may hold: its byte at the last flush, and any that it was given since.
  const flushed = () => Array.from({ length: SIZE / 512 }, (_, i) => [model[i * 512]]);
  let allowed = flushed();
  for (const [value, at, length] of [
    [4, 512, 512],
    [5, 8.5 * KiB, KiB],
    [6, 16 * KiB, 512],
    [7, 130 * KiB, 110 * KiB],
    [],
    [0, 0, 10 * KiB],
    [0, 130 * KiB, 100 * KiB],
    [],
    [8, 240 * KiB + 512, 15 * KiB],
    [9, 140 * KiB, 100 * KiB],
    [],
  ]) {
    if (value === undefined) {
      await storage.flush();
      log.push((allowed = flushed()));
      continue;
    }
    model.fill(value, at, at + length);
    log.push((allowed = allowed.map((old, i) => [...old, model[i * 512]])));
    await (value
      ? storage.write(rangesOf(Buffer.alloc(length, value)), at)
      : storage.discard(at, length));
  }
  await storage.close();
  vi.restoreAllMocks();

  const judge = async (changes) => {
    writeFileSync(
      crashed,
      changes.reduce((file, change) => change(file), durable),
    );
    checkImage(crashed);
    const after = await openImage(crashed, { backingFiles: true });
    const disk = await readFrom(after);
    await after.close();
    expect(allowed.findIndex((values, i) => !values.includes(disk[i * 512]))).toBe(-1);
  };
  const unsynced = [];
  for (const entry of log) {
    if (Array.isArray(entry)) {
      allowed = entry;
    } else if (entry === 'sync') {
      durable = unsynced.splice(0).reduce((file, change) => change(file), durable);
    } else {
      unsynced.push(entry);
      await judge(unsynced);
      if (unsynced.length > 1) await judge([entry]);
      if (unsynced.length > 2) await judge(unsynced.toSpliced(-2, 1));
      if (unsynced.length > 3) await judge(unsynced.filter(() => random.below(2)));
    }
  }
  expect(log.filter((entry) => typeof entry === 'function').length).toBeGreaterThan(30);
});

test('a full disk fails the requests that meet it, and harms nothing else', async (t) => {
  needs(t, 'qemu-img');
  const [folder, random] = [scratch(), seeded()];
  writeFileSync(`${folder}/raw`, Buffer.alloc(SIZE, 1));
  const options = 'cluster_size=1k,refcount_bits=64,backing_file=raw,backing_fmt=raw';
  const path = createQcow2(`${folder}/disk`, SIZE, options);
  const [storage, model] = [await openImage(path, { backingFiles: true }), Buffer.alloc(SIZE, 1)];
  for (const method of ['write', 'truncate']) {
    const original = HostFile.prototype[method];
    vi.spyOn(HostFile.prototype, method).mockImplementation(function (...args) {
      return random.below(4) ? original.apply(this, args) : Promise.reject(new Error('no space'));
    });
  }
  onTestFinished(() => vi.restoreAllMocks());
  let failures = 0;
  for (let at = 0; at < SIZE; at += 2 * KiB) {
    const data = random.bytes(512);
    const failed = await storage.write(rangesOf(data), at).then(() => model.set(data, at), String);
    if (failed) failures++;
  }
  vi.restoreAllMocks();
  await storage.close();
  expect([failures > 10, failures < 110]).toEqual([true, true]);
  checkImage(path);
  writeFileSync(`${folder}/model`, model);
  qemuImg('compare', path, `${folder}/model`);
});
