import * as fs from 'node:fs';
import { expect, test, vi } from 'vitest';
import { openDescriptors, readThreadFiles } from '../../src/sys/proc.js';

vi.mock('node:fs', { spy: true });

test('a thread that ends between the listing and the reading is left out', () => {
  const beyondAnyPid = `${2 ** 22 + 1}`;
  vi.mocked(fs.readdirSync).mockReturnValueOnce([beyondAnyPid, `${process.pid}`]);
  expect(readThreadFiles('self', 'comm')).toEqual([fs.readFileSync('/proc/self/comm', 'utf8')]);
});

test("descriptors are named, but for the listing's own, which has gone", () => {
  const fd = fs.openSync('/dev/zero', 'r');
  const targets = [...openDescriptors().values()];
  fs.closeSync(fd);
  expect(targets).toContain('/dev/zero');
  expect(targets).not.toContain(`/proc/${process.pid}/fd`);
});

test('a process that is not there is an error', () => {
  expect(() => readThreadFiles(2 ** 22 + 1, 'comm')).toThrow(/ENOENT/);
});
