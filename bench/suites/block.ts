// The block device beside qemu-storage-daemon, and beside the bare system call.
import { join } from 'node:path';
import { columns, compare } from '../harness/block-comparison.js';
import {
  bareRate,
  type BlockShape,
  describeShape,
  ours,
  peers,
  wakeRate,
} from '../harness/block-load.js';
import { pin, stampedImage } from '../harness/images.js';
import type { LoadFigures } from '../harness/ring-load.js';
import type { Bench } from '../harness/suite.js';

const WORKLOADS: readonly (BlockShape & { atLeast: number })[] = [
  { kind: 'read', kib: 4, depth: 1, atLeast: 3 },
  { kind: 'read', kib: 4, depth: 32, atLeast: 1.3 },
  { kind: 'write', kib: 4, depth: 32, atLeast: 2 },
  { kind: 'read', kib: 128, depth: 8, atLeast: 1 },
];

async function cached(bench: Bench): Promise<void> {
  const image = stampedImage(join(bench.folder, 'cached.img'));
  using pinned = pin(image);
  const backEnds = { vhost: ours('vhost-user', image), grpc: ours('grpc', image) };
  const rows = [];
  for (const shape of WORKLOADS) {
    const name = describeShape(shape);
    const {
      ours: { vhost, grpc },
      peer,
    } = await compare(bench, shape, backEnds, peers(image));
    const bare = await bareRate(bench, image, shape);
    const row = (backEnd: string, figures: LoadFigures): Record<string, string | number> => ({
      workload: name,
      'back end': backEnd,
      ...columns(figures),
      'to peer': figures.perSecond / peer.perSecond,
      'to bare call': figures.perSecond / bare,
    });
    rows.push(row('vhost-user', vhost), row('gRPC', grpc), row(`peer (${peer.setting})`, peer));
    const { atLeast } = shape;
    bench.target({ name: `${name}, to peer`, value: vhost.perSecond / peer.perSecond, atLeast });
    bench.target({
      name: `${name}, gRPC to vhost-user`,
      value: grpc.perSecond / vhost.perSecond,
      atLeast: 0.9,
    });
    if (shape.depth === 1) {
      const limit = await wakeRate(bench);
      bench.table('Depth 1 with one thread: a C back end that spins and does nothing', [
        {
          'requests/s': limit,
          'to peer': limit / peer.perSecond,
          'ours, to it': vhost.perSecond / limit,
        },
      ]);
    }
    if (shape.depth !== 32) continue;
    bench.target({ name: `${name}, CPU to peer`, value: vhost.cpuUs / peer.cpuUs, atMost: 1 });
  }
  bench.table('Block, in the page cache', rows);
}

async function direct(bench: Bench): Promise<void> {
  const image = stampedImage(join(bench.folder, 'direct.img'));
  const backEnds = { vhost: ours('vhost-user', image, '--direct') };
  const rows = [];
  for (const kind of ['read', 'write'] as const) {
    const shape = { kind, kib: 4, depth: 32 };
    const {
      ours: { vhost },
      peer,
    } = await compare(bench, shape, backEnds, peers(image, { direct: true }));
    const workload = describeShape(shape);
    const value = vhost.perSecond / peer.perSecond;
    rows.push(
      { workload, 'back end': 'vhost-user', ...columns(vhost), 'to peer': value },
      { workload, 'back end': `peer (${peer.setting})`, ...columns(peer), 'to peer': 1 },
    );
    bench.target({ name: `${workload}, direct, to peer`, value, atLeast: 0.95 });
  }
  bench.table('Block, with direct I/O', rows);
}

export async function run(bench: Bench): Promise<void> {
  await cached(bench);
  await direct(bench);
}
