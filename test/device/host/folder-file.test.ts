import { randomBytes } from 'node:crypto';
import { truncateSync, writeFileSync } from 'node:fs';
import { DeviceRange, HostFolder } from 'belltrap';
import { expect, test } from 'vitest';
import { scratch } from '../../helpers/scratch.js';

const [PIECE, PIECES] = [2 ** 17, 24];

test.each([
  ['its whole length', PIECE * PIECES],
  ['a file that has shrunk', PIECE * 3 + 5],
])('a run of long reads gives %s', async (_, size) => {
  const path = scratch();
  const content = randomBytes(PIECE * PIECES);
  writeFileSync(`${path}/file`, content);
  using folder = HostFolder.open(path);
  await using file = await folder.openFile('/file');
  const copy = Buffer.alloc(content.length);
  const read = async (i) =>
    file.read([DeviceRange.wrap(copy.subarray(i * PIECE, (i + 1) * PIECE))], i * PIECE);
  await read(0);
  truncateSync(`${path}/file`, size);

  const counts = await Promise.all(Array.from({ length: PIECES }, (_, i) => read(i)));
  expect(counts).toEqual(counts.map((_, i) => Math.min(Math.max(size - i * PIECE, 0), PIECE)));
  expect(copy.subarray(0, size).equals(content.subarray(0, size))).toBe(true);
});
