import { execFileSync, spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { DeviceRange } from 'belltrap';
import { expect } from 'vitest';
import { SEED } from './seed.js';

export const [KiB, MiB] = [2 ** 10, 2 ** 20];

export const qemuImg = (...args) => execFileSync('qemu-img', args.map(String), { stdio: 'pipe' });

/** Runs commands of qemu-io on a qcow2 image. */
export const qemuIo = (path, ...commands) =>
  execFileSync('qemu-io', [
    '-t',
    'unsafe',
    '-f',
    'qcow2',
    ...commands.flatMap((c) => ['-c', c]),
    path,
  ]);

export function createQcow2(path, size, options = 'compat=1.1') {
  qemuImg('create', '-f', 'qcow2', '-o', options, path, size);
  return path;
}

/** What `qemu-img check` finds. */
export function checkImage(path) {
  const { stdout, stderr } = spawnSync('qemu-img', ['check', '--output=json', path], {
    encoding: 'utf8',
  });
  const { corruptions = 0, leaks = 0, 'check-errors': errors } = JSON.parse(stdout);
  expect({ corruptions, errors }, stderr.slice(0, 2000)).toEqual({ corruptions: 0, errors: 0 });
  return { leaks };
}

/** QEMU finds no fault and no leak in the image, and reads `model` from it. */
export function expectImage(path, model) {
  expect(checkImage(path)).toEqual({ leaks: 0 });
  writeFileSync(`${path}.model`, model);
  qemuImg('compare', '-f', 'qcow2', '-F', 'raw', path, `${path}.model`);
}

/** A seeded source of whole numbers below a bound, and of bytes that compress a little. */
export function seeded(salt = 0) {
  let state = (SEED + salt * 7919) | 1;
  const below = (bound) => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) % bound;
  };
  const bytes = (length) => Buffer.alloc(length, `${below(2 ** 31)}-${below(2 ** 31)}!`);
  return { below, bytes };
}

/** The bytes as ranges of uneven lengths. */
export const rangesOf = (bytes) =>
  [bytes.subarray(0, 100), bytes.subarray(100)].map((part) => DeviceRange.wrap(part));

export async function readFrom(storage, offset = 0, length = storage.size - offset) {
  const bytes = Buffer.alloc(length, 0xee);
  await storage.read(rangesOf(bytes), offset);
  return bytes;
}
