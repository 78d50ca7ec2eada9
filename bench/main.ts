// `npm run bench -- [SUITE…] [--rounds N] [--run-ms N]`. Exits with 1 if a target is missed.
import { mkdtempSync, rmSync } from 'node:fs';
import { cpus, release, tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { UsageError } from '../src/base/errors.js';
import { log } from '../src/base/log.js';
import { suggest } from '../src/base/suggest.js';
import { isMet, printTable, printTargets } from './harness/report.js';
import type { Suite, Target } from './harness/suite.js';

const SUITES: Record<string, () => Promise<{ run: Suite }>> = {
  block: () => import('./suites/block.js'),
  depths: () => import('./suites/depths.js'),
  fs: () => import('./suites/fs.js'),
  qcow2: () => import('./suites/qcow2.js'),
  net: () => import('./suites/net.js'),
  vsock: () => import('./suites/vsock.js'),
  runtime: () => import('./suites/runtime.js'),
  fairness: () => import('./suites/fairness.js'),
  process: () => import('./suites/process.js'),
  recovery: () => import('./suites/recovery.js'),
  guest: () => import('./suites/guest.js'),
  snapshot: () => import('./suites/snapshot.js'),
  api: () => import('./suites/api.js'),
};

async function main(): Promise<number> {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      rounds: { type: 'string', default: '3' },
      'run-ms': { type: 'string', default: '1000' },
    },
  });
  const known = Object.keys(SUITES);
  const unknown = positionals.find((name) => !known.includes(name));
  if (unknown) throw new UsageError(`no suite is named ${unknown}: ${suggest(unknown, known)}`);
  console.log(
    `${cpus().length} x ${cpus()[0]!.model}, Linux ${release()}, Node ${process.version}`,
  );

  const targets: Target[] = [];
  for (const name of positionals.length > 0 ? positionals : known) {
    const folder = mkdtempSync(join(tmpdir(), 'belltrap-bench-'));
    try {
      await (
        await SUITES[name]!()
      ).run({
        rounds: Number(values.rounds),
        runMs: Number(values['run-ms']),
        folder,
        table: printTable,
        target: (target) => targets.push(target),
      });
    } finally {
      rmSync(folder, { recursive: true, force: true });
    }
  }
  printTargets(targets);
  return targets.every(isMet) ? 0 : 1;
}

main().then(
  (status) => process.exit(status),
  (error: unknown) => {
    log.error(error);
    process.exit(2);
  },
);
