import { chain, checkDevice, TestDriver } from 'belltrap/testing';
import { expect, test } from 'vitest';
import device from './device.js';

test('fills a buffer with its phrase', async () => {
  await using driver = await TestDriver.start(device, { options: { phrase: 'ding' } });
  const { data } = await driver.request('request', chain().writable(10));
  expect(data.toString()).toBe('ding\nding\n');
});

test('copes with odd drivers, resets and snapshots', async () => {
  await expect(checkDevice(device, { samples: [{ writable: 64 }] })).resolves.toBeUndefined();
});
