// `npm run fuzz -- [TARGET…] [--seed N] [--cases N | --scale X]`. Exits with 1 at the first finding.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { UsageError } from '../src/base/errors.js';
import { log, Logger } from '../src/base/log.js';
import { suggest } from '../src/base/suggest.js';
import { Random } from './random.js';
import type { OpenTarget } from './target.js';
import { Watchdog } from './watchdog.js';

/** Each with as many cases as take about a second. */
const TARGETS: Record<string, { cases: number; load(): Promise<{ open: OpenTarget }> }> = {
  rings: { cases: 200_000, load: () => import('./targets/rings.js') },
  'racing-rings': { cases: 100_000, load: () => import('./targets/racing-rings.js') },
  rpc: { cases: 150, load: () => import('./targets/rpc.js') },
  pci: { cases: 3000, load: () => import('./targets/pci.js') },
  mmio: { cases: 3000, load: () => import('./targets/mmio.js') },
  uart: { cases: 5000, load: () => import('./targets/uart.js') },
  snapshot: { cases: 500, load: () => import('./targets/snapshot.js') },
  kernels: { cases: 5000, load: () => import('./targets/kernels.js') },
  net: { cases: 2000, load: () => import('./targets/net.js') },
  vsock: { cases: 2000, load: () => import('./targets/vsock.js') },
  fuse: { cases: 100, load: () => import('./targets/fuse.js') },
  qcow2: { cases: 400, load: () => import('./targets/qcow2.js') },
};

async function fuzz(name: string, seed: number, cases: number, folder: string): Promise<void> {
  const target = await (await TARGETS[name]!.load()).open(folder);
  await using watchdog = new Watchdog(name);
  const outcomes = new Map<string, number>();
  const began = performance.now();
  let number = 0;
  try {
    for (; number < cases; number++) {
      watchdog.starting(number);
      const result = target.run(new Random(seed, number));
      const outcome = typeof result === 'string' ? result : await result;
      outcomes.set(outcome, (outcomes.get(outcome) ?? 0) + 1);
    }
  } catch (error) {
    console.error(`To repeat it: npm run fuzz -- ${name} --seed ${seed} --cases ${number + 1}`);
    throw error;
  } finally {
    await target.close?.();
  }
  const seconds = ((performance.now() - began) / 1000).toFixed(1);
  const counts = [...outcomes].sort((a, b) => b[1] - a[1]).map(([word, n]) => `${word} ${n}`);
  console.log(`${name}: ${cases} cases in ${seconds} s (${counts.join(', ')})`);
}

async function main(): Promise<void> {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: { seed: { type: 'string' }, cases: { type: 'string' }, scale: { type: 'string' } },
  });
  const bad = Object.entries(values).find(([, value]) => !(Number(value) >= 0));
  if (bad) throw new UsageError(`--${bad[0]} takes a number, not '${bad[1]}'`);
  const known = Object.keys(TARGETS);
  const unknown = positionals.find((name) => !known.includes(name));
  if (unknown) throw new UsageError(`no target is named ${unknown}: ${suggest(unknown, known)}`);
  const seed = Number(values.seed ?? Date.now() % 2 ** 31);
  console.log(`seed ${seed}`);
  // Bad input is warned of, and here there is no other kind.
  Logger.prototype.warn = () => undefined;
  for (const name of positionals.length > 0 ? positionals : known) {
    const cases = Number(values.cases ?? TARGETS[name]!.cases * Number(values.scale ?? 1));
    const folder = mkdtempSync(join(tmpdir(), 'belltrap-fuzz-'));
    try {
      await fuzz(name, seed, Math.ceil(cases), folder);
    } finally {
      rmSync(folder, { recursive: true, force: true });
    }
  }
}

main().then(
  () => process.exit(0),
  (error: unknown) => {
    if (error instanceof UsageError) log.error(error);
    else console.error(error);
    process.exit(error instanceof UsageError ? 2 : 1);
  },
);
