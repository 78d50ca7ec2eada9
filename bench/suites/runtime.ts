// The runtime's own cost for a chain of three descriptors, beside one cached 4 KiB `pread`.
import { join } from 'node:path';
import { packagePath } from '../../src/base/package-root.js';
import { type BackEnd, bareRate, blockWorkload, startBackEnd } from '../harness/block-load.js';
import { pin, stampedImage } from '../harness/images.js';
import { belltrap } from '../harness/programs.js';
import { RingLoad } from '../harness/ring-load.js';
import { type Bench, inTurns } from '../harness/suite.js';

const SHAPE = { kind: 'read', kib: 4, depth: 128 } as const;

const NULL_DEVICE: BackEnd = {
  transport: 'grpc',
  command: (socket) =>
    belltrap('device', packagePath('bench/null-device.ts'), `--grpc=unix:${socket}`),
};

async function chainCost(bench: Bench): Promise<{ ns: number }> {
  using load = new RingLoad();
  await using device = await startBackEnd(bench, NULL_DEVICE);
  await load.attach(device.link);
  const { request, depth } = blockWorkload(SHAPE);
  const { cpuUs } = await load.prepare({ request, depth, spins: true }, device.pid)(bench.runMs);
  return { ns: cpuUs * 1000 };
}

export async function run(bench: Bench): Promise<void> {
  const image = stampedImage(join(bench.folder, 'disk.img'));
  using pinned = pin(image);
  const { chain, pread } = await inTurns(bench.rounds, {
    chain: () => chainCost(bench),
    pread: async () => ({ ns: 1e9 / (await bareRate(bench, image, SHAPE)) }),
  });
  const value = chain.ns / pread.ns;
  bench.table("The runtime's cost", [
    { 'chain, CPU ns': chain.ns, 'pread, ns': pread.ns, ratio: value },
  ]);
  bench.target({ name: 'CPU for a chain, to one pread', value, atMost: 0.25 });
}
