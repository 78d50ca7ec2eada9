// Cached reads of a qcow2 image, beside qemu-storage-daemon and beside the same disk as a raw image.
import { join } from 'node:path';
import { columns, compare } from '../harness/block-comparison.js';
import { type BlockShape, describeShape, ours, peers } from '../harness/block-load.js';
import { pin, stampedImage } from '../harness/images.js';
import { output } from '../harness/programs.js';
import type { Bench } from '../harness/suite.js';

const WORKLOADS: readonly BlockShape[] = [
  { kind: 'read', kib: 4, depth: 1 },
  { kind: 'read', kib: 4, depth: 32 },
  { kind: 'read', kib: 128, depth: 8 },
];

export async function run(bench: Bench): Promise<void> {
  const raw = stampedImage(join(bench.folder, 'disk.img'));
  const image = join(bench.folder, 'disk.qcow2');
  await output(['qemu-img', 'convert', '-S', '0', '-f', 'raw', '-O', 'qcow2', raw, image]);
  using pinnedRaw = pin(raw);
  using pinned = pin(image);
  const backEnds = { qcow2: ours('vhost-user', image), raw: ours('vhost-user', raw) };
  const rows = [];
  for (const shape of WORKLOADS) {
    const workload = describeShape(shape);
    const { ours, peer } = await compare(bench, shape, backEnds, peers(image, { format: 'qcow2' }));
    const all = { qcow2: ours.qcow2, raw: ours.raw, [`peer (${peer.setting})`]: peer };
    for (const [name, figures] of Object.entries(all)) {
      const ratio = figures.perSecond / peer.perSecond;
      rows.push({ workload, 'back end': name, ...columns(figures), 'to peer': ratio });
    }
    const value = ours.qcow2.perSecond / peer.perSecond;
    bench.target({ name: `${workload}, qcow2, to peer`, value, atLeast: 1 });
  }
  bench.table('qcow2, in the page cache', rows);
}
