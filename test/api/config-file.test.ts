import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { readConfigFile } from '../../src/api/config-file.js';
import { scratch } from '../helpers/scratch.js';

const PATH = '/srv/my disks/café, 東京 🎈.img';
const CLEAN = JSON.stringify({ payload: { kernel: 'k' }, disks: [{ path: PATH }] }, null, 2);

function read(contents) {
  const file = `${scratch()}/vm.json`;
  writeFileSync(file, contents);
  return readConfigFile(file);
}

test.each([
  ['a byte-order mark', `\ufeff${CLEAN}`],
  ['CRLF', CLEAN.replaceAll('\n', '\r\n')],
  ['UTF-16', Buffer.from(`\ufeff${CLEAN}`, 'utf16le')],
  ['big-endian UTF-16 with no mark', Buffer.from(CLEAN, 'utf16le').swap16()],
  ['UTF-32', Buffer.from(Uint32Array.from(`\ufeff${CLEAN}`, (c) => c.codePointAt(0)).buffer)],
  ['a comment and a trailing comma', `// mine\n${CLEAN.slice(0, -2)},}`],
  ['the older spelling', JSON.stringify({ kernel: { path: 'k' }, disks: [{ path: PATH }] })],
])('a file with %s is the same as a clean one', async (_, contents) => {
  const config = await read(contents);
  expect([config, config.disks[0].path]).toEqual([await read(CLEAN), PATH]);
});

test.each([
  ['{\r\n "cpus": {}\r\n "rng": {}}', /vm.json: line 3, column 2: comma expected/],
  [CLEAN.replace('path', 'pth'), /line 7, column 7: unknown key disks.0.pth: did you mean path/],
  ['{"kernel": "k"}', /unknown key kernel: put it in payload/],
  ['{"rng": {}, "rng": {}}', /column 13: rng is given twice/],
  [Buffer.from('{\n"é": 1}', 'latin1'), /line 2, column 2: .*save the text as UTF-8/],
  ['{"memory": {"size": true}}', /memory.size must be a whole number/],
  ['['.repeat(1e5), /nested too deeply/],
  ['', /is empty/],
])('a mistake is placed: %#', async (contents, message) => {
  await expect(read(contents)).rejects.toThrow(message);
});
