// What a guest sees of a device's death, and of its live replacement.
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { launchDevice } from '../../src/component/launch-device.js';
import { superviseDevice } from '../../src/component/supervisor.js';
import { chain, TestDriver } from '../../src/testing/index.js';
import { stampedImage } from '../harness/images.js';
import { type Bench, inTurns } from '../harness/suite.js';

/** Lets a new process settle, as it would have between two real mishaps. */
const SETTLE_MS = 100;

/** The longest wait for a read while `event` happens, at one read after another. */
async function longestWait(
  driver: TestDriver,
  event: () => Promise<void>,
): Promise<{ ms: number }> {
  const load = { running: true, longest: 0 };
  const reading = (async () => {
    while (load.running) {
      const start = performance.now();
      await driver.request(0, chain().readable(Buffer.alloc(16)).writable(4096, 1));
      load.longest = Math.max(load.longest, performance.now() - start);
    }
  })();
  await sleep(SETTLE_MS);
  load.longest = 0;
  await event();
  load.running = false;
  await reading;
  return { ms: load.longest };
}

export async function run(bench: Bench): Promise<void> {
  const path = stampedImage(join(bench.folder, 'disk.img'));
  const other = stampedImage(join(bench.folder, 'other.img'));
  const link = await superviseDevice('block', { path });
  await using driver = await TestDriver.over(link);
  const times = await inTurns(3 * bench.rounds, {
    async startUp() {
      const start = performance.now();
      await using _started = await launchDevice('block', { path: other });
      return { ms: performance.now() - start };
    },
    kill: () =>
      longestWait(driver, async () => {
        const { pid } = link;
        process.kill(pid!, 'SIGKILL');
        while (link.pid === pid || link.pid === undefined) await sleep(5);
      }),
    replace: () => longestWait(driver, () => link.replace()),
  });
  const ratio = times.kill.ms / times.startUp.ms;
  bench.table('Recovery of a disk under load', [
    {
      'start-up, ms': times.startUp.ms,
      'kill to next completion, ms': times.kill.ms,
      ratio,
      'pause of a live replacement, ms': times.replace.ms,
    },
  ]);
  bench.target({ name: 'kill to next completion, to a start-up', value: ratio, atMost: 1.5 });
  bench.target({ name: 'pause of a live replacement, ms', value: times.replace.ms, atMost: 20 });
}
