import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { field } from '../base/field.js';

// What the embedded guest's demo program does; guest/programs.c and guest/disk.h have the same.
export const GREETING = 'hello over the virtio console\n';
export const SECTOR = 1;
export const SECTOR_SIZE = 512;
const PATTERN_STEP = 0x9e37_79b9_7f4a_7c15n;
const Sector = field.array(field.u64, SECTOR_SIZE / field.u64.size);

export const IMAGE_SIZE = 128 * SECTOR_SIZE;

/** The requests that each device is given: for the disk a write, a flush and a read. */
const REQUESTS = { console: 1, rng: 1, block: 3 };

export type DemoDevice = keyof typeof REQUESTS;
export const DEMO_DEVICES = Object.keys(REQUESTS) as DemoDevice[];

/** Where a run keeps its files. */
export interface DemoFiles {
  readonly image: string;
  readonly console: string;
  readonly serial: string;
}

/** What a run of the demo says of itself, whoever drove the devices. */
export interface Outcome {
  /** The driver's account, line by line. */
  readonly transcript: readonly string[];
  /** The entropy that the driver drew, and made the sector from. */
  readonly seed: bigint;
  readonly devices: Record<DemoDevice, { pid?: number; counters: Record<string, number> }>;
}

export function demoFiles(folder: string): DemoFiles {
  const at = (name: string): string => join(folder, name);
  return { image: at('disk.img'), console: at('console.log'), serial: at('serial.log') };
}

/** The sector that the driver makes from `seed`. */
export function patternSector(seed: bigint): Buffer {
  const bytes = Buffer.alloc(SECTOR_SIZE);
  const word = (_: unknown, i: number): bigint => seed + BigInt(i) * PATTERN_STEP;
  Sector.write(bytes, 0, Array.from({ length: SECTOR_SIZE / field.u64.size }, word));
  return bytes;
}

/** Holds an outcome against what the host can see for itself, and lists what is wrong. */
export function findProblems({ seed, devices }: Outcome, files: DemoFiles): string[] {
  const problems: string[] = [];
  const expected = Buffer.alloc(IMAGE_SIZE);
  expected.set(patternSector(seed), SECTOR * SECTOR_SIZE);
  if (seed === 0n) problems.push('the entropy device gave only zeros');
  if (!readFileSync(files.image).equals(expected)) {
    problems.push('the image does not hold what was written');
  }
  if (readFileSync(files.console, 'utf8') !== GREETING) {
    problems.push("the console's output is not what was sent");
  }
  for (const name of DEMO_DEVICES) {
    const { requests = 0 } = devices[name].counters;
    if (requests !== REQUESTS[name]) {
      problems.push(`${name} served ${requests} requests, not ${REQUESTS[name]}`);
    }
  }
  const pids = new Set(DEMO_DEVICES.map((name) => devices[name].pid ?? process.pid));
  if (pids.has(process.pid) || pids.size !== DEMO_DEVICES.length) {
    problems.push('the devices did not each have a process');
  }
  return problems;
}
