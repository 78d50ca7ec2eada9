import { setTimeout as sleep } from 'node:timers/promises';
import { BelltrapError, messageOf } from '../base/errors.js';
import { RingFeature } from '../device/device-types.js';
import { chain, type ChainBuilder, CORRUPTIONS } from './chain-builder.js';
import type { UsedChain } from './driver-queue.js';
import { TestDriver, type TestDriverOptions, type TestSubject } from './test-driver.js';

/** A request that the device always answers in the same way. */
export interface SampleRequest {
  readonly queue?: number | string;
  readonly readable?: Uint8Array | string;
  /** The room for its reply. */
  readonly writable?: number;
  /** What must be the same in every reply. The default is the count and all the writable bytes. */
  readonly essence?: (reply: UsedChain) => unknown;
}

export interface DeviceCheckOptions extends Pick<
  TestDriverOptions,
  'options' | 'memorySize' | 'timeoutMs'
> {
  /** With these, the check also compares replies. Without, it shows only that the device survives. */
  readonly samples?: readonly SampleRequest[];
}

/** A device that failed one of `checkDevice`'s checks. */
export class DeviceCheckError extends BelltrapError<'CHECK_FAILED'> {}

/** Lengths around the sizes of common headers, as readable and writable bytes. */
const ODD_SHAPES = [
  [1, 0],
  [0, 1],
  [1, 1],
  [7, 3],
  [16, 1],
  [40, 16],
  [64, 513],
  [0, 4096],
] as const;
const MAX_CUTS = 48;

/** Sends a driver's sample requests, and remembers the first reply to each. */
class Samples {
  private readonly expected = new Map<SampleRequest, string>();

  constructor(
    private readonly driver: TestDriver,
    readonly all: readonly SampleRequest[],
  ) {}

  async check(sample: SampleRequest, frame = (built: ChainBuilder) => built): Promise<void> {
    const { queue = 0, readable = '', writable = 0 } = sample;
    const built = chain().readable(readable).writable(writable).cutAt();
    const reply = await this.driver.request(queue, frame(built));
    const found = sample.essence
      ? sample.essence(reply)
      : [reply.written, reply.writable.toString('hex')];
    const essence = JSON.stringify(found);
    const expected = this.expected.get(sample) ?? essence;
    this.expected.set(sample, expected);
    if (essence === expected) return;
    const index = this.all.indexOf(sample);
    throw new Error(`sample ${index} got ${essence.slice(0, 200)}, not ${expected.slice(0, 200)}`);
  }

  async checkAll(): Promise<void> {
    for (const sample of this.all) await this.check(sample);
  }
}

async function oddFramings(driver: TestDriver, samples: Samples): Promise<void> {
  for (const sample of samples.all) {
    const readable = Buffer.from(sample.readable ?? '').length;
    const near = (start: number): number[] =>
      Array.from({ length: MAX_CUTS }, (_, i) => start + i + 1);
    const total = readable + (sample.writable ?? 0);
    const cuts = [...new Set([...near(0), ...near(readable), total - 1])].filter(
      (at) => at < total,
    );
    for (const at of cuts) await samples.check(sample, (built) => built.cutAt(at));
    const room = Math.max(driver.queue(sample.queue ?? 0).config.size - 2, 0);
    await samples.check(sample, (built) => built.cutAt(...cuts.slice(0, room)).indirect());
  }
}

/** A device may keep these, or answer them as it likes, but must not stop. */
async function oddRequests(driver: TestDriver): Promise<void> {
  for (const queue of driver.description.queues.keys()) {
    for (const [index, [readable, writable]] of ODD_SHAPES.entries()) {
      const data = Buffer.alloc(readable, index % 2 ? 0xff : 0);
      const built = chain().readable(data).writable(writable).cutAt().indirect();
      if (driver.queue(queue).freeDescriptors > 0) driver.submit(queue, built);
    }
  }
  await settle(driver);
}

async function corruptChains(driver: TestDriver): Promise<void> {
  for (const queue of driver.description.queues.keys()) {
    for (const how of CORRUPTIONS) {
      if (driver.queue(queue).freeDescriptors >= 3)
        driver.submit(queue, chain().writable(8).corrupt(how));
    }
  }
  await settle(driver);
}

/** Waits until the device has taken all that it is going to, and throws if it has stopped. */
async function settle(driver: TestDriver): Promise<void> {
  for (
    let before = -1, taken;
    (taken = (await driver.counters()).requests!) !== before;
    before = taken
  ) {
    await sleep(10);
  }
  // Pausing fails if the device keeps a chain that it did not say it would.
  await driver.pause();
  await driver.resume();
  const fault = driver.events.find(({ type }) => type === 'fault' || type === 'disconnected');
  if (fault) throw new Error(`the device stopped: ${JSON.stringify(fault)}`);
}

async function corruptRings(driver: TestDriver): Promise<void> {
  for (const queue of driver.description.queues.keys()) driver.queue(queue).publishHead(0xffff);
  await sleep(20);
  await driver.reset();
  driver.events.length = 0;
}

/**
 * Puts a device through what real drivers and monitors do: odd framings, corrupt chains and rings,
 * resets, other features, and save and restore. Rejects with the name of the first check that fails.
 */
export async function checkDevice(
  subject: Exclude<TestSubject, { pid: number }>,
  { samples: given = [], ...settings }: DeviceCheckOptions = {},
): Promise<void> {
  await using driver = await TestDriver.start(subject, settings);
  const samples = new Samples(driver, given);
  const thenReset = (check: (driver: TestDriver) => Promise<void>) => async () => {
    await check(driver);
    await driver.reset();
  };
  const checks: Record<string, () => Promise<void>> = {
    'its samples': () => samples.checkAll(),
    'odd framings': () => oddFramings(driver, samples),
    'corrupt chains': () => corruptChains(driver),
    'save and restore': () => driver.moveTo(subject),
    'a reset after a restore': () => driver.reset(),
    'odd requests': thenReset(oddRequests),
    'save and restore with requests waiting': thenReset(async () => {
      await oddRequests(driver);
      await driver.moveTo(subject);
      await settle(driver);
    }),
    'a corrupt ring': () => corruptRings(driver),
    'wrapping indices without EVENT_IDX': () =>
      driver.reset({ decline: RingFeature.EventIdx, startIndex: 0xffff }),
    'a driver that declines every feature': thenReset(async () => {
      await driver.reset({ decline: ~(RingFeature.Version1 | RingFeature.IndirectDesc) });
      await oddRequests(driver);
    }),
  };
  for (const [name, check] of Object.entries(checks)) {
    try {
      await check();
      await samples.checkAll();
      await settle(driver);
    } catch (cause) {
      throw new DeviceCheckError(
        'CHECK_FAILED',
        `the device fails on ${name}: ${messageOf(cause)}`,
        { cause },
      );
    }
  }
}
