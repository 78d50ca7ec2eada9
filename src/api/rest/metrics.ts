// The devices' counters, in Prometheus's text format.
import type { VmCounters } from '../../vmm/control/responses.js';

export const METRICS_TYPE = 'text/plain; version=0.0.4; charset=utf-8';

const BUCKET_PREFIX = 'latency_le_';
/** From 1 µs to about 17 s. */
const BUCKET_LIMITS_US = Array.from({ length: 25 }, (_, power) => 2 ** power);
/** What the runtime counts. A device's own counters may go up or down, so they have no type. */
const TYPES: Partial<Record<string, string>> = {
  requests: 'counter',
  bytes_in: 'counter',
  bytes_out: 'counter',
  bells: 'counter',
  interrupts: 'counter',
  bad_requests: 'counter',
  ring_faults: 'counter',
  restarts: 'counter',
  queue_depth: 'gauge',
};

function label(id: string): string {
  return `device="${id.replace(/[\\"]/g, '\\$&').replaceAll('\n', '\\n')}"`;
}

function histogram(name: string, id: string, counters: Record<string, number>): string[] {
  const buckets = Object.entries(counters)
    .filter(([key]) => key.startsWith(BUCKET_PREFIX))
    .map(([key, count]) => ({ limit: Number(key.slice(BUCKET_PREFIX.length)), count }));
  const upTo = (most: number): number =>
    buckets.reduce((sum, { limit, count }) => sum + (limit <= most ? count : 0), 0);
  return [
    ...BUCKET_LIMITS_US.map((us) => `${name}_bucket{${label(id)},le="${us / 1e6}"} ${upTo(us)}`),
    `${name}_bucket{${label(id)},le="+Inf"} ${upTo(Infinity)}`,
    `${name}_sum{${label(id)}} ${(counters.latency_sum ?? 0) / 1e6}`,
    `${name}_count{${label(id)}} ${upTo(Infinity)}`,
  ];
}

/** One family for each counter, with the device's ID as a label. */
export function formatMetrics(devices: VmCounters): string {
  const latency = 'belltrap_latency_seconds';
  const families = new Map([[latency, [`# TYPE ${latency} histogram`]]]);
  for (const [id, counters] of Object.entries(devices)) {
    families.get(latency)!.push(...histogram(latency, id, counters));
    for (const [key, value] of Object.entries(counters)) {
      if (key.startsWith('latency_')) continue;
      const type = Object.hasOwn(TYPES, key) ? TYPES[key]! : 'untyped';
      const name = `belltrap_${key.replace(/\W/g, '_')}${type === 'counter' ? '_total' : ''}`;
      if (!families.has(name)) families.set(name, [`# TYPE ${name} ${type}`]);
      families.get(name)!.push(`${name}{${label(id)}} ${value}`);
    }
  }
  return `${[...families.values()].flat().join('\n')}\n`;
}
