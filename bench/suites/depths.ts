// Cached 4 KiB reads at depths 1 to 128, with and without polling. Draws build/bench/depths.svg.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { packagePath } from '../../src/base/package-root.js';
import { columns, compare } from '../harness/block-comparison.js';
import { ours, peers } from '../harness/block-load.js';
import { lineChart } from '../harness/chart.js';
import { pin, stampedImage } from '../harness/images.js';
import type { LoadFigures } from '../harness/ring-load.js';
import type { Bench } from '../harness/suite.js';

const DEPTHS = [1, 2, 4, 8, 16, 32, 64, 128];

export async function run(bench: Bench): Promise<void> {
  const image = stampedImage(join(bench.folder, 'disk.img'));
  using pinned = pin(image);
  const backEnds = {
    polling: ours('vhost-user', image),
    sleeping: ours('vhost-user', image, '--poll-us=0'),
  };
  const results: Record<string, LoadFigures>[] = [];
  for (const depth of DEPTHS) {
    const found = await compare(bench, { kind: 'read', kib: 4, depth }, backEnds, peers(image));
    const { polling, sleeping } = found.ours;
    results.push({
      Belltrap: polling,
      'Belltrap, no polling': sleeping,
      'qemu-storage-daemon': found.peer,
    });
  }
  const rows = results.flatMap((result, index) =>
    Object.entries(result).map(([name, figures]) => ({
      depth: String(DEPTHS[index]),
      'back end': name,
      ...columns(figures),
    })),
  );
  bench.table('Cached 4 KiB reads by depth', rows);
  const series = Object.keys(results[0]!).map((name) => ({
    name,
    values: results.map((result) => result[name]!.perSecond / 1000),
  }));
  const title = 'Cached 4 KiB reads: thousands a second, by queue depth';
  writeFileSync(
    packagePath('build/bench/depths.svg'),
    lineChart(title, DEPTHS.map(String), series),
  );
  console.log('\nThe chart is build/bench/depths.svg.');
}
