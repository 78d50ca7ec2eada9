import { printable } from '../../base/log.js';
import { formatCount, formatMicros } from '../units.js';

const BARS = '▁▂▃▄▅▆▇█';
const HISTORY = 240;

/** One look at a device. */
export interface Sample {
  readonly pid: number | undefined;
  readonly counters: Readonly<Record<string, number>>;
}

/** Each column's heading and width. The first is set to the left. */
const COLUMNS = {
  DEVICE: 10,
  PID: 7,
  'REQ/S': 5,
  'B/S': 5,
  DEPTH: 5,
  P50: 6,
  P99: 6,
  ERR: 4,
  RST: 3,
};

function line(cells: readonly string[]): string {
  return Object.values(COLUMNS)
    .map((width, i) =>
      i === 0 ? cells[i]!.slice(0, width).padEnd(width) : cells[i]!.padStart(width),
    )
    .join(' ');
}

/** Interpolated within the bucket, which reaches from half its limit up to it. */
function percentile(buckets: readonly (readonly [number, number])[], share: number): string {
  let rank = share * buckets.reduce((sum, [, count]) => sum + count, 0);
  for (const [limit, count] of buckets) {
    if (count > 0 && rank <= count) return formatMicros((limit / 2) * (1 + rank / count));
    rank -= count;
  }
  return '-';
}

function sparkline(values: readonly number[]): string {
  const most = Math.max(...values);
  const bar = (value: number): string => BARS.charAt(Math.ceil((value / most) * (BARS.length - 1)));
  return values.map((value) => (value > 0 ? bar(value) : BARS.charAt(0))).join('');
}

/** The table of `belltrap top`: what has changed between one look and the next. */
export class TopView {
  private readonly devices = new Map<string, { last: Sample; rates: number[]; cells: string[] }>();

  /** `seconds` have passed since the last call. */
  update(samples: Readonly<Record<string, Sample>>, seconds: number): void {
    for (const id of this.devices.keys()) if (!(id in samples)) this.devices.delete(id);
    for (const [id, sample] of Object.entries(samples)) {
      const { last, rates } = this.devices.get(id) ?? { last: sample, rates: [] };
      const { pid, counters } = sample;
      // A new process counts from zero.
      const before = last.pid === pid ? last.counters : {};
      const gain = (name: string): number =>
        Math.max((counters[name] ?? 0) - (before[name] ?? 0), 0);
      const buckets = Object.keys(counters)
        .filter((name) => name.startsWith('latency_le_'))
        .map((name) => [Number(name.slice('latency_le_'.length)), gain(name)] as const)
        .sort(([a], [b]) => a - b);
      const errors = Object.entries(counters)
        .filter(([name]) => /(errors|faults|(bad|invalid)_requests)$/.test(name))
        .reduce((sum, [, count]) => sum + count, 0);
      const rate = gain('requests') / seconds;
      const cells = [
        ...[printable(id), String(pid ?? '-'), formatCount(rate)],
        formatCount((gain('bytes_in') + gain('bytes_out')) / seconds),
        ...[
          formatCount(counters.queue_depth ?? 0),
          percentile(buckets, 0.5),
          percentile(buckets, 0.99),
        ],
        ...[formatCount(errors), formatCount(counters.restarts ?? 0)],
      ];
      this.devices.set(id, { last: sample, rates: [...rates.slice(-HISTORY), rate], cells });
    }
  }

  /** No line is wider than `width`. */
  render(width: number): string[] {
    const heading = line(Object.keys(COLUMNS));
    const room = Math.max(width - heading.length - 2, 1);
    const rows = [...this.devices.values()].map(
      ({ cells, rates }) => `${line(cells)}  ${sparkline(rates.slice(-room))}`,
    );
    return [`${heading}  REQUESTS`, ...rows].map((row) => row.slice(0, width));
  }
}
