/** A figure that the project promises, as a ratio to something measured in the same run. */
export interface Target {
  readonly name: string;
  readonly value: number;
  readonly atLeast?: number;
  readonly atMost?: number;
}

/** What a suite is given. */
export interface Bench {
  /** How often each contender is measured. The median counts. */
  readonly rounds: number;
  /** How long one measurement should take. */
  readonly runMs: number;
  /** For images and sockets. It is removed afterwards. */
  readonly folder: string;
  /** Prints a table. Each row has the same keys, which head the columns. */
  table(title: string, rows: readonly Record<string, string | number>[]): void;
  /** Adds to the list at the end of the run. */
  target(target: Target): void;
}

/** A file in bench/suites exports this as `run`. */
export type Suite = (bench: Bench) => Promise<void>;

export function median(values: readonly number[]): number {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)]!;
}

/**
 * Measures each contender once a round, in turns, so that a change in the machine's mood hits all
 * alike. Gives each one's median of every figure.
 */
export async function inTurns<Name extends string, Figures extends Record<keyof Figures, number>>(
  rounds: number,
  contenders: Record<Name, () => Promise<Figures>>,
): Promise<Record<Name, Figures>> {
  const names = Object.keys(contenders) as Name[];
  const samples = new Map(names.map((name) => [name, [] as Figures[]]));
  for (let round = 0; round < rounds; round++) {
    for (const name of names) samples.get(name)!.push(await contenders[name]());
  }
  const medians = (all: Figures[]): unknown => {
    const keys = Object.keys(all[0]!) as (keyof Figures)[];
    return Object.fromEntries(keys.map((key) => [key, median(all.map((each) => each[key]))]));
  };
  const entries = [...samples].map(([name, all]) => [name, medians(all)]);
  return Object.fromEntries(entries) as Record<Name, Figures>;
}
