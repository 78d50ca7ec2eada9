import { type BackEnd, type BlockShape, measure } from './block-load.js';
import type { LoadFigures } from './ring-load.js';
import { type Bench, inTurns } from './suite.js';

export interface Comparison<Name extends string> {
  readonly ours: Record<Name, LoadFigures>;
  /** The peer in its fastest setting. */
  readonly peer: LoadFigures & { readonly setting: string };
}

/** Measures our back ends and every setting of the peer, in turns. */
export async function compare<Name extends string>(
  bench: Bench,
  shape: BlockShape,
  ours: Record<Name, BackEnd>,
  peers: Record<string, BackEnd>,
): Promise<Comparison<Name>> {
  const contenders = Object.entries<BackEnd>({ ...ours, ...peers }).map(
    ([name, backEnd]) => [name, () => measure(bench, backEnd, shape)] as const,
  );
  const figures = await inTurns(bench.rounds, Object.fromEntries(contenders));
  const settings = Object.keys(peers).map((setting) => ({ ...figures[setting]!, setting }));
  return { ours: figures, peer: settings.sort((a, b) => b.perSecond - a.perSecond)[0]! };
}

/** The columns that every table of loads has. */
export function columns({ perSecond, p50Us, p99Us, cpuUs }: LoadFigures): Record<string, number> {
  return { 'requests/s': perSecond, 'p50 µs': p50Us, 'p99 µs': p99Us, 'CPU µs': cpuUs };
}
