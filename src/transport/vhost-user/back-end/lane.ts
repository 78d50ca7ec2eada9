import type { DeviceHost } from '../../../device/device-host.js';
import { RingServer } from './ring-server.js';

/** What one thread can be asked to do with its instance of the device. */
export class LaneTarget extends RingServer {
  constructor(private readonly device: DeviceHost) {
    super(device);
  }

  counters(): Record<string, number> {
    return this.device.counters();
  }

  command(name: string, argument: unknown): Promise<unknown> {
    return this.device.command(name, argument);
  }
}

export type Method = keyof LaneTarget;
export type Arguments<Name extends Method> = Parameters<LaneTarget[Name]>;
export type Result<Name extends Method> = Awaited<ReturnType<LaneTarget[Name]>>;

/** A thread that serves some of a device's rings: this one, or a worker. */
export interface Lane {
  call(method: Method, args: unknown[]): Promise<unknown>;
}

export function localLane(host: DeviceHost): Lane {
  const target = new LaneTarget(host) as unknown as Record<Method, (...args: unknown[]) => unknown>;
  return { call: async (method, args) => await target[method](...args) };
}

/** The threads of a device. Ring `n` belongs to thread `n` modulo their number. */
export class Lanes {
  constructor(private readonly lanes: readonly Lane[]) {}

  /** For a method whose first argument is the number of a ring. */
  ring<Name extends Method>(method: Name, ...args: Arguments<Name>): Promise<Result<Name>> {
    const lane = this.lanes[Number(args[0]) % this.lanes.length]!;
    return lane.call(method, args) as Promise<Result<Name>>;
  }

  /** One thread after another, so that a bad value is refused before any has taken it. */
  async all<Name extends Method>(method: Name, ...args: Arguments<Name>): Promise<Result<Name>[]> {
    const results: Result<Name>[] = [];
    for (const lane of this.lanes) results.push((await lane.call(method, args)) as Result<Name>);
    return results;
  }

  /** Adds up the threads' counters. Those that end in `_min`, `_max` or `_avg` keep their sense. */
  async counters(): Promise<Record<string, number>> {
    const reports = await this.all('counters');
    const names = new Set(reports.flatMap((report) => Object.keys(report)));
    return Object.fromEntries([...names].map((name) => [name, combine(name, reports)]));
  }
}

function combine(name: string, reports: Record<string, number>[]): number {
  // A thread that has served nothing has no say in an extreme or a mean.
  const busy = reports.filter((report) => report[name]);
  if (busy.length === 0) return 0;
  const values = busy.map((report) => report[name]!);
  const sum = (terms: number[]): number => terms.reduce((total, term) => total + term, 0);
  if (name.endsWith('_min')) return Math.min(...values);
  if (name.endsWith('_max')) return Math.max(...values);
  if (!name.endsWith('_avg')) return sum(values);
  const weights = busy.map((report) => Math.max(report.requests ?? 0, 1));
  return Math.round(sum(values.map((value, i) => value * weights[i]!)) / sum(weights));
}
