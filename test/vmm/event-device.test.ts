import { expect, test, vi } from 'vitest';
import { EventDevice } from '../../src/vmm/acpi/event-device.js';
import { MemoryModules } from '../../src/vmm/memory/memory-modules.js';
import { accessor } from './fakes.js';

const [NOTICE, SELECT, STATUS, EJECT, OUTCOME, BASE, SIZE] = [0, 4, 8, 12, 16, 20, 28];

function rig() {
  const [line, refused] = [{ high: false }, []];
  const interrupt = { assert: () => (line.high = true), clear: () => (line.high = false) };
  const events = new EventDevice(interrupt, (id) => refused.push(id));
  const ports = accessor(events.read.bind(events, 0), events.write.bind(events, 0));
  return { events, line, refused, ...ports };
}

test('the line is high while a notice waits, and repeats do not pile up', async () => {
  const { events, line, get } = rig();
  for (let i = 0; i < 1000; i++) events.notify(i % 2, 1);
  expect([await get(NOTICE), line.high]).toEqual([0x001, true]);
  expect([await get(NOTICE), line.high, await get(NOTICE)]).toEqual([0x101, false, 0]);
});

test('a guest ejects only what it was asked to, once, and may refuse', async () => {
  const { events, refused, get, set } = rig();
  const eject = vi.fn();
  events.fill(7, { id: 'seven', eject });
  await set(EJECT, 7);
  events.askToEject(7);
  await set(OUTCOME, 0x784);
  expect(events.isLeaving(7)).toBe(true);
  await set(OUTCOME, 0x782);
  await set(EJECT, 7);
  expect([refused, eject.mock.calls]).toEqual([['seven'], []]);
  events.askToEject(7);
  for (const socket of [7, 7, 8, 0xffff_ffff]) await set(EJECT, socket);
  await set(SELECT, 7);
  expect([eject.mock.calls.length, await get(STATUS), await get(NOTICE)]).toEqual([1, 0, 0]);
});

test('modules fill the gaps that others left, until the sockets run out', async () => {
  const { events, get, set } = rig();
  const base = 5 * 2 ** 32;
  const backing = { [Symbol.asyncDispose]: async () => {} };
  const modules = new MemoryModules({ base, size: 100 }, events, () => backing);
  for (const total of [2, 10, 8]) modules.plan(total)();
  expect(() => modules.plan(20)).toThrow(/not yet given up/);
  await set(EJECT, 0x200);
  modules.plan(13)();
  expect(modules.all.map((each) => [each.base - base, each.size]).join(' ')).toBe('0,2 2,8 10,3');
  await set(SELECT, 0x202);
  expect([await get(BASE), await get(BASE + 4), await get(SIZE)]).toEqual([10, 5, 3]);
  for (let total = 14; total < 43; total++) modules.plan(total)();
  expect(() => modules.plan(43)).toThrow(/no socket left/);
});
