import { expect, test } from 'vitest';
import { COMMAND_NAMES } from '../../src/vmm/control/commands.js';
import { table, tryEveryCommand } from './command-table.js';

test('the table leaves out only vmm.shutdown, which ends each run', () => {
  expect([...Object.keys(table('')), 'vmm.shutdown'].sort()).toEqual(COMMAND_NAMES.toSorted());
});

// test/linux/api.test.ts has the other front ends.
test.for(['rest', 'dbus'])(
  'every command in every state: %s',
  { timeout: 240_000 },
  tryEveryCommand,
);
