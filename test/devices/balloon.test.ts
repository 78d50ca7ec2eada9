import { field, GuestMemory, releaseMemory } from 'belltrap';
import balloon from 'belltrap/devices/balloon';
import { chain, TestDriver } from 'belltrap/testing';
import { expect, test, vi } from 'vitest';

const [PAGE, MiB] = [4096, 2 ** 20];
const [STATS, POISON] = [1n << 1n, 1n << 4n];
/** Far above what the test kit uses. */
const SPARE = 32 * MiB;

const pages = (...numbers) => Buffer.from(Uint32Array.from(numbers).buffer);

function statistics(...entries) {
  const bytes = Buffer.alloc(entries.length * 10);
  entries.forEach(([tag, value], i) => {
    bytes.writeUInt16LE(tag, i * 10);
    bytes.writeBigUInt64LE(BigInt(value), i * 10 + 2);
  });
  return chain().readable(bytes).cutAt(3, 11);
}

/** Fills pages, and gives a function that says which of them still hold that. */
function dirty({ memory }, count) {
  memory.write(SPARE, Buffer.alloc(count * PAGE, 1));
  return () => Array.from({ length: count }, (_, i) => memory.read(SPARE + i * PAGE, 1)[0]);
}

test('inflating frees just the pages that are named, however the list is cut', async () => {
  await using driver = await TestDriver.start('balloon', { options: { size: '1M' } });
  const [kept, first] = [dirty(driver, 6), SPARE / PAGE];
  const last = (64 * MiB) / PAGE - 1;
  const list = pages(first + 2, first + 1, first + 4, first + 1, last, last + 1, 2 ** 32 - 1);
  const used = await driver.request('inflate', chain().readable(list, 'xy').cutAt(1, 6));
  expect([used.written, kept()]).toEqual([0, [1, 0, 0, 1, 0, 1]]);
  await driver.request('deflate', chain().readable(pages(first)));
  await driver.writeConfig(field.u32, 4, 3);
  expect(kept()[0]).toBe(1);
  expect(await driver.counters()).toMatchObject({
    wanted_bytes: MiB,
    actual_bytes: 3 * PAGE,
    inflated_bytes: 4 * PAGE,
    deflated_bytes: PAGE,
    invalid_pages: 2,
  });
});

test('resize tells the driver, refuses nonsense, and outlasts a reset', async () => {
  await using driver = await TestDriver.start(balloon, { options: { deflateOnOom: true } });
  expect(driver.features & 0x3fn).toBe(0b110n);
  await driver.command('resize', { size: 8 * MiB });
  expect(driver.events).toEqual([{ type: 'config-changed' }]);
  for (const size of [-1, 2 ** 44, undefined]) {
    await expect(driver.command('resize', { size })).rejects.toThrow(/is not/);
  }
  await driver.writeConfig(field.u32, 4, 7);
  await driver.reset();
  expect(await driver.readConfig(field.array(field.u32, 2))).toEqual([2048, 0]);
});

test.for([
  ['with statistics', 0n, 3],
  ['without', STATS, 2],
])('reported pages are freed, in the queue that a driver %s uses', async ([, decline, queue]) => {
  const options = { freePageReporting: true };
  await using driver = await TestDriver.start(balloon, { options, decline: decline | POISON });
  const kept = dirty(driver, 1024);
  const report = chain().at(SPARE + 1, 3 * PAGE, { writable: true });
  const used = await driver.request(queue, report.at(SPARE + 2 * MiB, 2 * MiB, { writable: true }));
  expect([used.written, ...kept().slice(0, 4)]).toEqual([0, 1, 0, 0, 1]);
  expect(kept().lastIndexOf(1)).toBe(511);
});

test('reported pages keep a poison that is not zero', async () => {
  await using driver = await TestDriver.start(balloon, { options: { freePageReporting: true } });
  const kept = dirty(driver, 1);
  await driver.writeConfig(field.u32, 12, 0x0101_0101);
  await driver.request('reporting', chain().at(SPARE, PAGE, { writable: true }));
  expect(kept()).toEqual([1]);
});

test('the statistics buffer, the target and the size survive a snapshot', async () => {
  await using driver = await TestDriver.start(balloon, { options: { statsInterval: 0 } });
  const head = driver.submit('statistics', statistics([99, 1], [4, 1000], [5, 2n ** 64n - 1n]));
  const figures = { guest_free_bytes: 1000, guest_total_bytes: Number.MAX_SAFE_INTEGER };
  await vi.waitFor(async () => expect(await driver.counters()).toMatchObject(figures), 30_000);
  await driver.command('resize', { size: MiB });
  await driver.writeConfig(field.u32, 4, 200);

  await driver.moveTo('balloon');
  expect(driver.unreturned()).toEqual([{ queue: 2, head }]);
  expect(await driver.readConfig(field.array(field.u32, 2))).toEqual([256, 200]);
  const fresh = driver.command('statistics');
  expect((await driver.completions('statistics').next()).value).toMatchObject({ head, written: 0 });
  driver.submit('statistics', statistics([4, 2000]));
  expect(await fresh).toEqual({ guest_free_bytes: 2000 });
});

test('statistics are asked for at intervals, and only of a driver that has them', async () => {
  await using driver = await TestDriver.start(balloon, { options: { statsInterval: 1 } });
  expect((await driver.request('statistics', statistics([4, 1]))).written).toBe(0);
  await driver.reset({ decline: STATS });
  await expect(driver.command('statistics')).rejects.toThrow(/no balloon driver/);
});

test('private memory can be released too', async () => {
  using memory = new GuestMemory([{ guestAddress: SPARE, size: 2 * PAGE }]);
  const kept = dirty({ memory }, 2);
  await expect(releaseMemory(memory, SPARE, 3 * PAGE)).rejects.toThrow(/not in guest memory/);
  await releaseMemory(memory, SPARE + PAGE, PAGE);
  expect(kept()).toEqual([1, 0]);
});
