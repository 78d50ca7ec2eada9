// How long a device whose queue never runs dry keeps an RPC waiting.
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Feature } from '../../devices/block/protocol.js';
import type { DeviceLink } from '../../src/transport/device-link.js';
import { blockWorkload, ours, startBackEnd } from '../harness/block-load.js';
import { pin, stampedImage } from '../harness/images.js';
import { RingLoad } from '../harness/ring-load.js';
import { type Bench, inTurns, median } from '../harness/suite.js';

const CALL_EVERY_MS = 20;

interface Waits {
  readonly medianMs: number;
  readonly longestMs: number;
}

async function callDuring(link: DeviceLink, work: Promise<unknown>): Promise<Waits> {
  const waits = [];
  const over = work.then(() => true);
  while (!(await Promise.race([over, sleep(CALL_EVERY_MS, false)]))) {
    const start = performance.now();
    await link.readConfig(0, 8);
    waits.push(performance.now() - start);
  }
  return { medianMs: median(waits), longestMs: Math.max(...waits) };
}

export async function run(bench: Bench): Promise<void> {
  const image = stampedImage(join(bench.folder, 'disk.img'));
  using pinned = pin(image);
  using load = new RingLoad();
  await using device = await startBackEnd(bench, ours('grpc', image));
  await load.attach(device.link, { features: Feature.Flush });
  const read = load.prepare(blockWorkload({ kind: 'read', kib: 4, depth: 128 }), device.pid);
  const busy = (): Promise<Waits> => callDuring(device.link, read(bench.runMs));
  const idle = (): Promise<Waits> => callDuring(device.link, sleep(bench.runMs));
  await busy();
  const waits = await inTurns(bench.rounds, { idle, busy });
  bench.table(
    "An RPC's time, beside a queue at depth 128",
    Object.entries(waits).map(([queue, { medianMs, longestMs }]) => ({
      queue,
      'median ms': medianMs,
      'longest ms': longestMs,
    })),
  );
  const value = waits.busy.longestMs - waits.idle.medianMs;
  bench.target({ name: 'the longest that a busy queue delays an RPC, ms', value, atMost: 10 });
}
