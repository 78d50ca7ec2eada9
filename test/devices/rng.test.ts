import { writeFileSync } from 'node:fs';
import rng from 'belltrap/devices/rng';
import { chain, TestDriver } from 'belltrap/testing';
import { expect, test } from 'vitest';
import { scratch } from '../helpers/scratch.js';

test.for([
  ['in this process', rng],
  ['spawned', 'rng'],
])('fills buffers with entropy, %s', async ([, subject]) => {
  await using driver = await TestDriver.start(subject);
  const first = await driver.request(0, chain().writable(16, 48));
  const second = await driver.request(0, chain().writable(64));
  expect([first.written, second.written]).toEqual([64, 64]);
  expect(first.data).not.toEqual(second.data);
});

test('a request with readable bytes fails alone, and a huge one gets less', async () => {
  await using driver = await TestDriver.start(rng);
  expect((await driver.request(0, chain().readable('x').writable(8))).written).toBe(0);
  expect((await driver.request(0, chain().writable(1 << 20))).written).toBe(65_536);
  expect(await driver.counters()).toMatchObject({ bad_requests: 1, entropy_bytes: 65_536 });
});

test('reads its source in order', async () => {
  const src = `${scratch()}/source`;
  writeFileSync(src, 'abcdef');
  await using driver = await TestDriver.start(rng, { options: { src } });
  expect(String((await driver.request(0, chain().writable(4))).data)).toBe('abcd');
  expect(String((await driver.request(0, chain().writable(4))).data)).toBe('ef');
});
