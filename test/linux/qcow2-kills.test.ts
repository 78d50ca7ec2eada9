// It boots no guest, but is too slow for `npm test`.
import { readFileSync, writeFileSync } from 'node:fs';
import { chain, TestDriver } from 'belltrap/testing';
import { expect, test } from 'vitest';
import { Blk, extent, flushRequest, header, statusOf, writeRequest } from '../helpers/block.js';
import { needs } from '../helpers/needs.js';
import { checkImage, createQcow2, MiB, qemuImg, seeded } from '../helpers/qcow2.js';
import { scratch } from '../helpers/scratch.js';

const SECTORS = (8 * MiB) / 512;
const IMAGES = [
  'compat=1.1',
  'compat=0.10',
  'cluster_size=512,refcount_bits=64',
  'cluster_size=4k',
];

/** Each sector is one byte, repeated. `coming` has those of requests that were not yet answered. */
async function load(driver, { held, coming }, random, onAnswer) {
  for (;;) {
    const count = 1 + random.below([8, 300, 1000][random.below(3)]);
    const first = random.below(SECTORS - count);
    const kind = random.below(8);
    const sectors = [first, first + count];
    if (kind === 0 || coming.subarray(...sectors).some((value) => value >= 0)) {
      expect(statusOf(await driver.request(1, flushRequest()))).toBe(0);
      continue;
    }
    const value = kind < 3 ? 0 : 1 + random.below(255);
    coming.fill(value, ...sectors);
    const request = value
      ? writeRequest(first, Buffer.alloc(count * 512, value))
      : chain().readable(header(Blk.Discard), extent(first, count)).writable(1);
    expect(statusOf(await driver.request(random.below(2), request))).toBe(0);
    held.fill(value, ...sectors);
    coming.fill(-1, ...sectors);
    onAnswer();
  }
}

async function killUnderLoad(folder, model, random) {
  const options = { path: `${folder}/disk`, backingFiles: true, numQueues: 2 };
  await using driver = await TestDriver.start('block', { options, supervise: false });
  let answers = 1 + random.below(40);
  const onAnswer = () => {
    if (--answers === 0) setTimeout(() => process.kill(driver.pid, 'SIGKILL'), random.below(5));
  };
  const loads = Array.from({ length: 8 }, () => load(driver, model, random, onAnswer));
  const ends = await Promise.allSettled(loads);
  expect(ends.map(({ reason }) => reason.code)).toEqual(Array(8).fill('DEVICE_FAULT'));
}

test('after each of 100 kills the image is sound, and has every write that was answered', async (t) => {
  needs(t, 'qemu-img');
  const [folder, random] = [scratch(), seeded()];
  writeFileSync(`${folder}/raw`, Buffer.alloc(SECTORS * 512, 1));
  let [model, cutShort] = [undefined, 0];
  for (let kill = 0; kill < 100; kill++) {
    if (kill % 5 === 0) {
      const options = `${IMAGES[(kill / 5) % IMAGES.length]},backing_file=raw,backing_fmt=raw`;
      createQcow2(`${folder}/disk`, SECTORS * 512, options);
      model = { held: Buffer.alloc(SECTORS, 1), coming: new Int16Array(SECTORS).fill(-1) };
    }
    await killUnderLoad(folder, model, random);
    checkImage(`${folder}/disk`);
    qemuImg('convert', '-O', 'raw', `${folder}/disk`, `${folder}/after`);
    const after = readFileSync(`${folder}/after`);
    const wrong = model.held.findIndex((held, i) => {
      const value = after[i * 512];
      model.held[i] = value;
      return after[i * 512 + 511] !== value || (value !== held && value !== model.coming[i]);
    });
    expect(wrong, `kill ${kill}`).toBe(-1);
    if (model.coming.some((value) => value >= 0)) cutShort++;
    model.coming.fill(-1);
  }
  expect(cutShort).toBeGreaterThan(50);
});
