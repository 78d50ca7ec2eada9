// KILLS=1000 makes this the long run.
import { openSync, closeSync, readSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { TestDriver } from 'belltrap/testing';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Logger } from '../../src/base/log.js';
import { superviseDevice } from '../../src/component/supervisor.js';
import { dataOf, makeImage, readRequest, statusOf, writeRequest } from '../helpers/block.js';
import { ROOT } from '../helpers/process.js';
import { childrenOf } from '../helpers/processes.js';

const KILLS = Number(process.env.KILLS ?? 10);
const [WRITERS, BLOCKS_EACH, BLOCK] = [24, 8, 4096];

/** Writers that each own some blocks, and check every write in the image once it is acknowledged. */
function verifyingLoad(driver, path) {
  const image = openSync(path);
  onTestFinished(() => closeSync(image));
  const [stats, expected] = [{ sent: 0, done: 0, overtaken: 0 }, new Map()];
  const stored = (block) => {
    const bytes = Buffer.alloc(BLOCK);
    return (readSync(image, bytes, 0, BLOCK, block * BLOCK), bytes);
  };
  let [running, latest] = [true, 0];
  async function request(chain) {
    const number = ++stats.sent;
    const used = await driver.request(0, chain);
    // A second completion would be taken for a later request's, whose status is not written yet.
    if (statusOf(used) !== 0) throw new Error(`request ${number} has status ${statusOf(used)}`);
    if (number < latest) stats.overtaken++;
    latest = Math.max(latest, number);
    stats.done++;
    return used;
  }
  async function write(writer) {
    for (let round = 0; running; round++) {
      const block = writer * BLOCKS_EACH + (round % BLOCKS_EACH);
      const data = Buffer.alloc(BLOCK, `${block}:${round};`);
      await request(writeRequest(block * 8, data));
      expected.set(block, data);
      const found =
        round % 4 ? stored(block) : dataOf(await request(readRequest(block * 8, BLOCK)));
      if (!found.equals(data)) throw new Error(`write ${round} to block ${block} is missing`);
    }
  }
  const writers = Promise.all(Array.from({ length: WRITERS }, (_, writer) => write(writer)));
  return {
    /** Resolves once `condition` holds and more requests have completed. */
    async after(condition) {
      await Promise.race([writers, vi.waitUntil(condition, { timeout: 50_000, interval: 2 })]);
      const { done } = stats;
      await Promise.race([
        writers,
        vi.waitUntil(() => stats.done > done, { timeout: 50_000, interval: 1 }),
      ]);
    },
    async finish() {
      running = false;
      await writers;
      await driver.pause();
      for (const [block, data] of expected) expect(stored(block).equals(data)).toBe(true);
      expect(driver.queue(0).used.index).toBe(stats.sent % 65_536);
      expect([stats.done, driver.unreturned()]).toEqual([stats.sent, []]);
      expect(stats.overtaken).toBeGreaterThan(0);
      return stats;
    },
  };
}

async function start() {
  const path = makeImage(WRITERS * BLOCKS_EACH * BLOCK);
  const settings = { id: 'disk', backOffMs: Array(20).fill(0) };
  const link = await superviseDevice(`${ROOT}test/fixtures/shuffling-disk.js`, { path }, settings);
  const driver = await TestDriver.over(link, { startIndex: 0, timeoutMs: 120_000 });
  onTestFinished(() => driver[Symbol.asyncDispose]());
  return { driver, load: verifyingLoad(driver, path) };
}

function kill(pid) {
  try {
    return process.kill(pid, 'SIGKILL');
  } catch {
    return false;
  }
}

test(
  `${KILLS} kills lose no request, repeat no completion and miss no write`,
  { timeout: 60_000 + KILLS * 3000 },
  async () => {
    vi.spyOn(Logger.prototype, 'warn').mockImplementation(() => undefined);
    const { driver, load } = await start();
    const moments = fc.sample(fc.noBias(fc.record({ ms: fc.nat(15), again: fc.nat(1200) })), KILLS);
    let victim;
    for (const { ms, again } of moments) {
      await load.after(() => ![victim, undefined].includes(driver.pid));
      await sleep(ms);
      expect(kill((victim = driver.pid))).toBe(true);
      if (again > 200) continue;
      // Now and then the next process is killed as well, while it starts or recovers.
      await sleep(again);
      const [next] = childrenOf(process.pid, /shuffling-disk/).filter((pid) => pid !== victim);
      if (next && kill(next)) victim = next;
    }
    await load.after(() => ![victim, undefined].includes(driver.pid));
    console.log(await load.finish());
    expect((await driver.counters()).restarts).toBeGreaterThanOrEqual(KILLS);
  },
);

test('nor do live replacements, an orderly stop, or a kill after either', async () => {
  const { driver, load } = await start();
  for (const signal of [undefined, 'SIGKILL', 'SIGTERM', 'SIGKILL', undefined]) {
    const before = driver.pid;
    if (signal) process.kill(before, signal);
    else await driver.replace();
    await load.after(() => ![before, undefined].includes(driver.pid));
  }
  await load.finish();
});
