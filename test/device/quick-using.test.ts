import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { compileModule } from '../../src/device/compile-module.js';
import { scratch } from '../helpers/scratch.js';

const SOURCE = `
export async function run() {
  const log = [];
  const thing = (name, fails) => ({
    [Symbol.dispose]() {
      log.push(name);
      if (fails) throw new Error(name + ' failed');
    },
  });
  const slow = (name) => ({ [Symbol.asyncDispose]: async () => void log.push(await name) });
  const blocks = [
    () => { using a = thing('one'); log.push('body'); },
    () => { using a = thing('a'), b = null, c = thing('c'); },
    () => { using a = null, b = thing('after null'); },
    () => { using a = thing('on error'); throw new Error('thrown'); },
    () => { using a = thing('x', true); },
    () => { using a = thing('y', true); throw new Error('hidden'); },
    () => { using a = thing('before bad'), b = {}; },
    async () => { using a = thing('sync'); await using b = slow('async'); },
    async () => { await using a = thing('sync as async'); },
  ];
  const all = [];
  for (const block of blocks) {
    try {
      await block();
    } catch (error) {
      log.push(error.suppressed ? [error.error.message, error.suppressed.message] : error.message);
    }
    all.push(log.splice(0));
  }
  return all;
}`;

test("`using` in a device's module keeps its meaning", async () => {
  const path = join(scratch(), 'blocks.ts');
  writeFileSync(path, SOURCE);
  const { run } = await import(/* @vite-ignore */ await compileModule(path));
  expect(await run()).toEqual([
    ['body', 'one'],
    ['c', 'a'],
    ['after null'],
    ['on error', 'thrown'],
    ['x', 'x failed'],
    ['y', ['y failed', 'hidden']],
    ['before bad', expect.stringMatching(/dispos|not a function/i)],
    ['async', 'sync'],
    ['sync as async'],
  ]);
});
