import { closeSync } from 'node:fs';
import { BelltrapError } from '../base/errors.js';
import type { Field } from '../base/field.js';
import { MiB } from '../base/size.js';
import type { DeviceHandle } from '../component/device-handle.js';
import { launchDevice } from '../component/launch-device.js';
import { SupervisedLink, superviseDevice } from '../component/supervisor.js';
import type { DeviceDefinition } from '../device/define-device.js';
import { DeviceHost } from '../device/device-host.js';
import { type DeviceDescription, RingFeature, type SavedDevice } from '../device/device-types.js';
import { noSuchQueue } from '../device/queue-set.js';
import { GuestMemory } from '../memory/guest-memory.js';
import { createMemfd } from '../sys/memfd.js';
import type { DeviceLink, LinkEvent, SharedRegion } from '../transport/device-link.js';
import { LocalLink } from '../transport/local-link.js';
import { Allocator } from './allocator.js';
import type { ChainBuilder } from './chain-builder.js';
import { DrivenQueue } from './driven-queue.js';
import { DriverQueue, type UsedChain } from './driver-queue.js';

/**
 * A definition runs in this process. A built-in device's name, or a module's path, is spawned. A
 * handle from `spawnDevice` or `connectDevice` is taken over.
 */
export type TestSubject = DeviceDefinition | string | DeviceHandle;

export interface NegotiationOptions {
  /** Feature bits to turn down. All others that are offered are accepted. */
  readonly decline?: bigint;
  /** The default is each queue's largest size. */
  readonly queueSize?: number;
  /** The queues to start. The default is all. */
  readonly queues?: readonly number[];
  /** Where the rings' indices begin. */
  readonly startIndex?: number;
}

export interface TestDriverOptions extends NegotiationOptions {
  /** The device's own options. */
  readonly options?: object;
  /** Restarts a spawned device when its process dies, as the monitor does, and allows `replace`. */
  readonly supervise?: boolean;
  /** The default is 64 MiB. */
  readonly memorySize?: number;
  /** How long `request` waits. The default is 30 seconds. */
  readonly timeoutMs?: number;
}

async function linkTo(
  subject: TestSubject,
  { options = {}, supervise }: TestDriverOptions,
): Promise<DeviceLink> {
  if (typeof subject === 'string')
    return (supervise ? superviseDevice : launchDevice)(subject, options);
  if ('link' in subject) return subject.link;
  return new LocalLink(await DeviceHost.open(subject, options, 'device'));
}

/** Plays a guest's driver for a whole device, with real shared memory, bells and interrupts. */
export class TestDriver implements AsyncDisposable {
  readonly memory: GuestMemory;
  /** Config changes and faults, in order. */
  readonly events: LinkEvent[] = [];
  /** What was negotiated. */
  features = 0n;
  /** @internal */
  link: DeviceLink;
  private readonly region: SharedRegion;
  private allocator: Allocator;
  private queues: DrivenQueue[] = [];
  private closed = false;

  private constructor(
    link: DeviceLink,
    private readonly settings: TestDriverOptions,
  ) {
    const size = settings.memorySize ?? 64 * MiB;
    this.region = { guestAddress: 0, size, fd: createMemfd('guest', size) };
    this.memory = new GuestMemory([this.region]);
    this.allocator = new Allocator(0, size);
    this.link = this.follow(link);
  }

  /** Opens the device, negotiates, and starts its queues. */
  static async start(subject: TestSubject, settings: TestDriverOptions = {}): Promise<TestDriver> {
    return TestDriver.over(await linkTo(subject, settings), settings);
  }

  /** @internal Drives any link, and takes it over. */
  static async over(link: DeviceLink, settings: TestDriverOptions = {}): Promise<TestDriver> {
    const driver = new TestDriver(link, settings);
    try {
      await driver.negotiate(settings);
      return driver;
    } catch (error) {
      await driver[Symbol.asyncDispose]();
      throw error;
    }
  }

  get description(): DeviceDescription {
    return this.link.description;
  }

  /** The process that the device runs in. */
  get pid(): number | undefined {
    return this.link.pid;
  }

  /** Publishes a chain, and waits for the device to return it. */
  async request(queue: number | string, chain: ChainBuilder): Promise<UsedChain> {
    return this.driven(queue).request(chain, this.settings.timeoutMs ?? 30_000);
  }

  /** Publishes a chain, such as a receive buffer, that will come back through `completions`. */
  submit(queue: number | string, chain: ChainBuilder): number {
    return this.queue(queue).publish(chain);
  }

  /** The chains from `submit`, as they are returned. It ends at a reset. */
  completions(queue: number | string): AsyncGenerator<UsedChain, void> {
    return this.driven(queue).completions();
  }

  /** The chains that the device has been offered and has not returned. */
  unreturned(): { queue: number; head: number }[] {
    return this.queues.flatMap(({ index, rings }) =>
      rings.unreturned().map((head) => ({ queue: index, head })),
    );
  }

  /** A queue's rings. */
  queue(queue: number | string): DriverQueue {
    return this.driven(queue).rings;
  }

  /** How many interrupts a queue has had. */
  interrupts(queue: number | string): number {
    return this.driven(queue).interrupts;
  }

  /** Guest memory that the kit will not use for anything else until the next reset. */
  allocate(length: number): number {
    return this.allocator.allocate(length);
  }

  /** Reads a `struct` or a `field` from the config space. */
  async readConfig<Value>(layout: Field<Value, never>, offset = 0): Promise<Value> {
    return layout.read(await this.link.readConfig(offset, layout.size), 0);
  }

  writeConfig<Input>(layout: Field<unknown, Input>, offset: number, value: Input): Promise<void> {
    const bytes = new Uint8Array(layout.size);
    layout.write(bytes, 0, value);
    return this.link.writeConfig(offset, bytes);
  }

  counters(): Promise<Record<string, number>> {
    return this.link.counters();
  }

  command(name: string, argument?: unknown): Promise<unknown> {
    return this.link.command(name, argument);
  }

  pause(): Promise<void> {
    return this.link.pause();
  }

  resume(): Promise<void> {
    return this.link.resume();
  }

  /** Resets the device, and negotiates afresh. */
  async reset(options: NegotiationOptions = this.settings): Promise<void> {
    await this.link.reset();
    this.dropQueues();
    await this.negotiate(options);
  }

  /** Saves the device's state, closes it, and has `subject` carry on from that state. */
  async moveTo(subject: TestSubject, options = this.settings.options): Promise<void> {
    await this.link.pause();
    const saved = await this.link.saveState();
    await this.link[Symbol.asyncDispose]();
    this.link = this.follow(await linkTo(subject, { ...this.settings, options }));
    await this.activate(saved);
    await this.link.resume();
  }

  /** Replaces a supervised device's process while it runs, by the same module or by another. */
  async replace(nameOrModule?: string): Promise<void> {
    if (this.link instanceof SupervisedLink) return this.link.replace(nameOrModule);
    throw new BelltrapError('NOT_SUPERVISED', "start the device by name, with 'supervise: true'");
  }

  /** Closes the device. A `request` that is still waiting fails. */
  async [Symbol.asyncDispose](): Promise<void> {
    if (this.closed) return;
    this.closed = true;
    try {
      await this.link[Symbol.asyncDispose]();
    } finally {
      this.dropQueues();
      this.memory[Symbol.dispose]();
      closeSync(this.region.fd);
    }
  }

  private async negotiate({
    decline = 0n,
    queueSize,
    queues,
    startIndex,
  }: NegotiationOptions): Promise<void> {
    const { description } = this;
    this.features = description.features & ~decline;
    const eventIdx = (this.features & RingFeature.EventIdx) !== 0n;
    this.queues = (queues ?? [...description.queues.keys()]).map((index) => {
      const size = queueSize ?? description.queues[index]?.maxSize ?? 1;
      const rings = new DriverQueue(this.memory, this.allocator, { size, eventIdx, startIndex });
      return new DrivenQueue(index, rings);
    });
    await this.activate();
  }

  private activate(saved?: SavedDevice): Promise<void> {
    const queues = this.queues.map(({ linked }) => linked);
    const { features, region } = this;
    return this.link.activate({ features, regions: [region], trapAddress: 0, queues, saved });
  }

  private follow(link: DeviceLink): DeviceLink {
    link.onEvent((event) => {
      this.events.push(event);
      if (event.type !== 'fault' && event.type !== 'disconnected') return;
      const { queue, message } =
        event.type === 'fault' ? event : { queue: undefined, message: event.reason };
      const hit = this.queues.filter(({ index }) => queue === undefined || queue === index);
      for (const each of hit) each.fail(new BelltrapError('DEVICE_FAULT', message));
    });
    return link;
  }

  private driven(queue: number | string): DrivenQueue {
    const specs = this.description.queues;
    const found = this.queues.find(({ index }) => index === queue || specs[index]?.name === queue);
    return found ?? noSuchQueue(queue, specs.length);
  }

  private dropQueues(): void {
    for (const queue of this.queues.splice(0)) queue[Symbol.dispose]();
    this.allocator = new Allocator(0, this.region.size);
  }
}
