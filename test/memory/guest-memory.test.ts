import { closeSync } from 'node:fs';
import { copyFromRanges, GuestMemory, sliceRanges } from 'belltrap';
import { expect, test } from 'vitest';
import { createMemfd } from '../../src/sys/memfd.js';
import { codeThrownBy } from '../helpers/errors.js';

const GiB = 2 ** 30;
const page = (number, pages = 1) => ({ guestAddress: number * 4096, size: pages * 4096 });

test('a range may cross regions that touch, but not a hole', () => {
  using memory = new GuestMemory([page(1), page(0), page(3)]);
  memory.write(4094, Buffer.from('abcd'));
  const ranges = memory.translate(4094, 4);
  expect(ranges.map((range) => [range.guestAddress, range.length])).toEqual([
    [4094, 2],
    [4096, 2],
  ]);
  expect(String(copyFromRanges(sliceRanges(ranges, 1, 3)))).toBe('bc');
  for (const [address, length] of [
    [8191, 2],
    [-1, 1],
    [0, -1],
    [0.5, 1],
    [NaN, 1],
    [2 ** 53, 1],
  ]) {
    expect(codeThrownBy(() => memory.translate(address, length))).toBe('BAD_RANGE');
  }
});

test('a guest of 64 GiB maps, with ranges across windows', () => {
  const fd = createMemfd('large', 64 * GiB);
  using memory = new GuestMemory([{ guestAddress: 4 * GiB, size: 64 * GiB, fd }]);
  closeSync(fd);
  for (const address of [5 * GiB - 2, 8 * GiB - 2, 68 * GiB - 4]) {
    memory.write(address, Buffer.from('edge'));
    expect(String(memory.read(address + 2, 2))).toBe('ge');
  }
  const long = memory.translate(4 * GiB + 1, 2 ** 32 - 1);
  expect(long.reduce((sum, range) => sum + range.length, 0)).toBe(2 ** 32 - 1);
  expect(memory.translateContiguous(6 * GiB - 16, 2 ** 19).length).toBe(2 ** 19);
});

test('bad regions are refused', () => {
  const fd = createMemfd('small', 4096);
  using memory = new GuestMemory([page(4, 2)]);
  const bad = [page(5), page(3, 2), page(0, 0), page(0.5), page(2 ** 41), { ...page(0, 2), fd }];
  for (const region of bad) expect(codeThrownBy(() => memory.addRegion(region))).toBe('BAD_REGION');
  closeSync(fd);
  for (let i = 1; i < 509; i++) memory.addRegion(page(10 + i));
  expect(() => memory.addRegion(page(1000))).toThrow(/at most 509/);
});

test('no view outlives its region', () => {
  using memory = new GuestMemory([page(0)]);
  const [range] = memory.translate(0, 16);
  const bytes = range.bytes();
  memory.removeRegion(0);
  expect(bytes.length).toBe(0);
  expect(() => range.bytes()).toThrow(TypeError);
  expect(codeThrownBy(() => memory.translate(0, 1))).toBe('BAD_RANGE');
});

test('a range splits within itself, and has typed views only where they fit', () => {
  using memory = new GuestMemory([page(0)]);
  const [range] = memory.translate(4, 10);
  expect(range.splitAt(4).map((part) => part.length)).toEqual([4, 6]);
  expect([11, -1, 0.5].map((offset) => range.splitAt(offset))).toEqual([
    undefined,
    undefined,
    undefined,
  ]);
  expect(range.view(Uint32Array)).toHaveLength(2);
  expect(range.view(Uint32Array, 3)).toBeUndefined();
  expect(range.view(BigUint64Array)).toBeUndefined();
});
