import { messageOf } from '../base/errors.js';
import { Listeners } from '../base/listeners.js';
import { Logger } from '../base/log.js';
import { hex } from '../base/size.js';
import { struct } from '../base/struct.js';
import { suggest } from '../base/suggest.js';
import { RequestMeter } from '../queue/request-meter.js';
import { type ConfigBytes, ConfigSpace } from './config-space.js';
import type { DeviceDefinition, DeviceSpec } from './define-device.js';
import { describeDevice } from './describe-device.js';
import { DeviceBuilder, type StartInfo } from './device-builder.js';
import { DeviceCustody } from './device-custody.js';
import { DeviceRun } from './device-run.js';
import { type DeviceEvent, DeviceType, type RunCause, type SavedDevice } from './device-types.js';
import { DeviceError } from './errors.js';
import { Keeper } from './keeper.js';
import { type MemoryChange, MemoryTable } from './memory-table.js';
import { parseOptions } from './option-values.js';
import type { QueueSet } from './queue-set.js';
import type { RateLimiter } from './rate-limiter.js';
import { Tracer } from './tracer.js';

/** What a transport supplies for one run. It keeps ownership, and disposes after `reset`. */
export interface Wiring extends Pick<StartInfo, 'trap' | 'logs'> {
  interrupt(queue: number): void;
}

/**
 * An open device, as every transport drives it: `prepare`, `start`, and `reset`, again and again.
 * A transport makes one call at a time.
 */
export class DeviceHost implements AsyncDisposable {
  readonly description: ReturnType<typeof describeDevice>;
  readonly memory = new MemoryTable();
  readonly config: ConfigBytes;
  paused = false;
  /** Words an error of the device's for people. Confinement adds what it may have denied. */
  explain: (error: unknown) => string = messageOf;
  limiter: RateLimiter | undefined;
  readonly custody: DeviceCustody;
  readonly tracer: Tracer;
  private readonly meter = new RequestMeter();
  private run: DeviceRun | undefined;
  private cause: RunCause = 'driver';
  private closed = false;
  private readonly listeners = new Listeners<DeviceEvent>();
  /** The runtime's counters, up to the present run. */
  private readonly totals = {
    requests: 0,
    interrupts: 0,
    bells: 0,
    bad_requests: 0,
    ring_faults: 0,
  };

  private constructor(
    readonly spec: DeviceSpec,
    readonly log: Logger,
    keeper: Keeper,
  ) {
    this.custody = new DeviceCustody(spec, keeper);
    if (keeper.inheritance?.running) this.cause = 'recovery';
    this.tracer = new Tracer(this.meter, spec.trace);
    this.description = describeDevice(spec);
    this.config = spec.config ?? new ConfigSpace(struct({}), {});
    this.config.onChange = () => this.listeners.emit({ type: 'config-changed' });
  }

  /** Checks the options, and lets the definition open its resources. */
  static async open(
    definition: DeviceDefinition,
    options: object,
    name: string,
    thread = 0,
    keeper = new Keeper(),
  ): Promise<DeviceHost> {
    const log = new Logger(name);
    const { keep, standby } = keeper;
    let spec: DeviceSpec | undefined, host: DeviceHost | undefined;
    const checkpoint = async (): Promise<void> => host?.custody.checkpoint();
    try {
      const values = parseOptions(definition.options, options);
      spec = await definition.create(values, { log, thread, standby, keep, checkpoint });
      host = new DeviceHost(spec, log, keeper);
      if (!standby) await host.custody.acquire();
      return host;
    } catch (error) {
      await spec?.close?.();
      keeper[Symbol.dispose]();
      throw error;
    }
  }

  /** From `start` to `reset`. */
  get queues(): QueueSet | undefined {
    return this.run?.queues;
  }

  onEvent(listener: (event: DeviceEvent) => void): Disposable {
    return this.listeners.add(listener);
  }

  prepare(wiring: Wiring): DeviceBuilder {
    return new DeviceBuilder({
      memory: this.memory.memory,
      queues: this.description.queues,
      meter: this.meter,
      trap: wiring.trap,
      logs: wiring.logs,
      notify: {
        signalQueue: (queue) => wiring.interrupt(queue),
        signalConfig: () => this.listeners.emit({ type: 'config-changed' }),
      },
      badRequest: (queue, { code, message }) =>
        this.log.warnOnce(code, `a request on queue ${queue} failed: ${message}`),
      fault: (queue, { message }) => this.fault(`queue ${queue} has stopped: ${message}`, queue),
    });
  }

  checkFeatures(features: bigint): void {
    const unknown = features & ~this.description.features;
    if (unknown === 0n) return;
    throw new DeviceError('BAD_FEATURES', `feature bits ${hex(unknown)} were not offered`);
  }

  /** Builds the device and calls its `run`. More queues can be started later, through `queues`. */
  async start(builder: DeviceBuilder, features: bigint, { paused = false } = {}): Promise<void> {
    if (this.run) throw new DeviceError('OUT_OF_ORDER', 'the device is already running');
    // A process that takes over in the middle of a migration waits, paused, for its end.
    if (!paused) this.custody.checkHeld();
    this.checkFeatures(features);
    const device = builder.build(features, this.cause);
    // As in Cloud Hypervisor, a network's two directions are limited apart.
    this.limiter?.attach(device.queues.runners, this.spec.type === DeviceType.Network);
    if (paused) await device.queues.pause();
    this.paused = paused;
    this.run = new DeviceRun(this.spec, device, (error) => {
      if (error instanceof Error) this.log.info(error.stack ?? '');
      this.fault(`the device has stopped: ${this.explain(error)}`);
    });
    if (paused) await this.spec.pause?.();
  }

  async pause(): Promise<void> {
    if (this.paused || !this.run) return;
    await this.run.queues.pause();
    this.paused = true;
    await this.spec.pause?.();
  }

  async resume(): Promise<void> {
    if (!this.paused) return;
    this.custody.checkHeld();
    await this.spec.resume?.();
    this.paused = false;
    this.queues?.resume();
  }

  /**
   * Ends the run, and forgets all that the driver set. Guest memory stays mapped. False if the
   * device did not finish its requests in time.
   */
  async reset(): Promise<boolean> {
    const { finished = true, drained = true } = (await this.run?.end()) ?? {};
    if (!finished) this.log.warnOnce('signal', 'run did not end when its signal aborted');
    Object.assign(this.totals, this.runtimeCounters());
    this.run = undefined;
    this.paused = false;
    this.cause = 'driver';
    this.config.restore();
    await this.spec.reset?.();
    await this.custody.renewCheckpoint();
    return drained;
  }

  /** Makes a change to `memory`, first finishing the requests that it could pull the ground from. */
  async changeMemory(change: MemoryChange): Promise<void> {
    const drained = change.removes && !this.paused ? this.queues : undefined;
    await drained?.pause();
    try {
      change.apply();
    } finally {
      this.queues?.remap();
      drained?.resume();
    }
  }

  async saveState(): Promise<SavedDevice> {
    if (this.run && !this.paused) throw new DeviceError('OUT_OF_ORDER', 'pause the device first');
    return { queues: this.queues?.save() ?? [], data: await this.custody.save() };
  }

  /** Restores `SavedDevice.data`. The queues go through the builder. */
  async restoreState(data: Uint8Array): Promise<void> {
    if (this.run) throw new DeviceError('OUT_OF_ORDER', 'reset the device first');
    await this.custody.restore(data);
    this.cause = 'restore';
  }

  /** Lets go of what only one process may hold. */
  async release(durable: boolean): Promise<void> {
    if (this.run && !this.paused) throw new DeviceError('OUT_OF_ORDER', 'pause the device first');
    await this.custody.release(durable);
  }

  counters(): Record<string, number> {
    const { counters } = this.spec;
    return {
      ...this.runtimeCounters(),
      ...this.meter.counters(),
      queue_depth: this.queues?.runners.reduce((sum, { depth }) => sum + depth, 0) ?? 0,
      ...(typeof counters === 'function' ? counters() : counters),
    };
  }

  async command(name: string, argument: unknown): Promise<unknown> {
    const { commands = {} } = this.spec;
    if (Object.hasOwn(commands, name)) return await commands[name]!(argument);
    const remedy = suggest(name, Object.keys(commands));
    throw new DeviceError('NO_SUCH_COMMAND', `the device has no command ${name}: ${remedy}`);
  }

  /** Finishes what is in flight, and closes the device. */
  async [Symbol.asyncDispose](): Promise<void> {
    if (this.closed) return;
    this.closed = true;
    try {
      await this.reset();
    } finally {
      this.memory.clear();
      await this.custody[Symbol.asyncDispose]();
    }
  }

  private runtimeCounters(): Record<string, number> {
    const sums = { ...this.totals };
    for (const { counters } of this.queues?.runners ?? []) {
      for (const name of Object.keys(sums) as (keyof typeof sums)[]) sums[name] += counters[name];
    }
    return sums;
  }

  private fault(message: string, queue?: number): void {
    this.log.warnOnce(`fault ${queue ?? 'device'}`, message);
    this.listeners.emit({ type: 'fault', message, queue });
  }
}
