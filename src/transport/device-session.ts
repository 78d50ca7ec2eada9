import type { DeviceBuilder } from '../device/device-builder.js';
import type { DeviceHost } from '../device/device-host.js';
import type { SavedDevice } from '../device/device-types.js';
import { DeviceError } from '../device/errors.js';
import { GuestBellTrap } from '../device/guest-bell-trap.js';
import { noSuchQueue } from '../device/queue-set.js';
import type { InflightLog } from '../queue/inflight-log.js';
import { InflightRegion } from '../queue/inflight-region.js';
import type { QueueConfig } from '../queue/queue-state.js';
import { duplicate } from '../sys/fd.js';
import { InterruptLine } from '../sys/interrupts/interrupt-line.js';
import type { SharedRegion } from './device-link.js';

/** What `Start` gives. The descriptors stay the caller's. */
export interface SessionStart {
  readonly regions: readonly SharedRegion[];
  readonly trapAddress: number;
  readonly queues: readonly { index: number; bellFd?: number; interruptFd?: number }[];
  readonly inflightFd?: number;
}

/** The life cycle of the VirtioDevice service, apart from gRPC: start, configure, ready, reset. */
export class DeviceSession {
  private resources: Disposable[] = [];
  private logs: readonly InflightLog[] = [];
  private builder: DeviceBuilder | undefined;

  /** `relay` takes the interrupts of queues that have no eventfd. */
  constructor(
    private readonly host: DeviceHost,
    private readonly relay: (queue: number) => void,
  ) {}

  start({ regions, trapAddress, queues, inflightFd }: SessionStart): void {
    const { host } = this;
    if (this.builder) throw outOfOrder('the device is already started: call Reset first');
    const specs = host.description.queues;
    for (const { index } of queues) if (!specs[index]) noSuchQueue(index, specs.length);
    const byIndex = [...new Map(queues.map((queue) => [queue.index, queue])).values()];
    try {
      host.memory.plan(regions).apply();
      const inflight = inflightFd === undefined ? undefined : new InflightRegion(inflightFd, specs);
      const logs = inflight && this.keep(inflight).logs;
      this.logs = logs ?? [];
      const interrupts: (InterruptLine | undefined)[] = [];
      const bells: [number, number][] = [];
      for (const { index, bellFd, interruptFd } of byIndex) {
        if (interruptFd !== undefined)
          interrupts[index] = this.keep(new InterruptLine(duplicate(interruptFd)));
        if (bellFd !== undefined) bells.push([index, duplicate(bellFd)]);
      }
      this.builder = host.prepare({
        logs,
        trap: bells.length > 0 ? this.keep(new GuestBellTrap(trapAddress, bells)) : undefined,
        interrupt: (queue) => {
          const line = interrupts[queue];
          if (line === undefined) this.relay(queue);
          else line.signal();
        },
      });
    } catch (error) {
      this.release();
      throw error;
    }
  }

  configureQueue(index: number, config: QueueConfig): void {
    this.configuring().configureQueue(index, config);
  }

  async restoreState({ queues, data }: SavedDevice): Promise<void> {
    const commit = queues.length > 0 ? this.configuring().planRestore(queues) : undefined;
    await this.host.restoreState(data);
    commit?.();
  }

  ready(features: bigint, paused: boolean): Promise<void> {
    return this.host.start(this.configuring(), features, { paused });
  }

  notifyQueue(index: number): void {
    if (!this.host.queues) throw outOfOrder('the device is not running: call Ready first');
    this.host.queues.runner(index).notify();
  }

  updateMemory(regions: readonly SharedRegion[]): Promise<void> {
    if (!this.host.queues) throw outOfOrder('the device is not running: call Ready first');
    return this.host.changeMemory(this.host.memory.plan(regions));
  }

  /** For a driver's reset. If it rejects with BUSY, only ending the process frees guest memory. */
  async reset(): Promise<void> {
    if (await this.end((log) => log.end())) return;
    throw new DeviceError('BUSY', 'the device is still working on requests, and may touch memory');
  }

  /** For this process's end, with the driver still running: another can carry on. */
  async leave(): Promise<void> {
    await this.end((log) => log.reopen());
  }

  private async end(settle: (log: InflightLog) => void): Promise<boolean> {
    const used = this.logs.filter((log) => log.inUse);
    // A process that never ran must leave its predecessor's logs alone.
    const hasRun = this.host.queues !== undefined;
    try {
      return await this.host.reset();
    } finally {
      if (hasRun) used.forEach(settle);
      this.release();
    }
  }

  private configuring(): DeviceBuilder {
    if (this.host.queues) throw outOfOrder('the device is already running: call Reset first');
    if (!this.builder) throw outOfOrder('the device is not started: call Start first');
    return this.builder;
  }

  private keep<Resource extends Disposable>(resource: Resource): Resource {
    this.resources.push(resource);
    return resource;
  }

  private release(): void {
    for (const resource of this.resources.splice(0)) resource[Symbol.dispose]();
    this.host.memory.plan([]).apply();
    this.builder = undefined;
    this.logs = [];
  }
}

function outOfOrder(message: string): DeviceError {
  return new DeviceError('OUT_OF_ORDER', message);
}
