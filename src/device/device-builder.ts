import type { GuestMemory } from '../memory/guest-memory.js';
import type { InflightLog } from '../queue/inflight-log.js';
import { Queue } from '../queue/queue.js';
import type { QueueConfig, QueueState } from '../queue/queue-state.js';
import { Device } from './device.js';
import type { QueueSpec, RunCause } from './device-types.js';
import type { DriverNotify } from './driver-notify.js';
import { DeviceError } from './errors.js';
import type { GuestBellTrap } from './guest-bell-trap.js';
import { noSuchQueue, type QueueObserver, QueueSet, type QueueStart } from './queue-set.js';

/** What a device is given before its queues are. */
export interface StartInfo extends QueueObserver {
  readonly memory: GuestMemory;
  readonly queues: readonly QueueSpec[];
  readonly notify: DriverNotify;
  readonly trap?: GuestBellTrap;
  /** @internal One for each queue. */
  readonly logs?: readonly InflightLog[];
}

/** Collects a driver's queue configurations until it is ready, and then makes the `Device`. */
export class DeviceBuilder {
  private readonly starts = new Map<number, QueueStart>();
  private notify: DriverNotify;
  private built = false;

  constructor(private readonly start: StartInfo) {
    this.notify = start.notify;
  }

  /** Checks a queue against guest memory at once. A later call for the same queue replaces it. */
  configureQueue(index: number, config: QueueConfig): this {
    const queue = new Queue(this.specOf(index).maxSize);
    queue.configure(config);
    queue.ready = true;
    queue.initialize(this.start.memory);
    this.starts.set(index, { config: queue.config });
    return this;
  }

  /** Like `configureQueue`, for a queue that carries on from its saved state. */
  restoreQueue(index: number, state: QueueState): this {
    this.planRestore([{ index, state }])();
    return this;
  }

  /** @internal Checks saved queues now, and gives the function that configures them. */
  planRestore(queues: readonly { index: number; state: QueueState }[]): () => void {
    const starts = queues.map(({ index, state }) => {
      const limited = { ...state, maxSize: this.specOf(index).maxSize, ready: true };
      const queue = Queue.restore(limited, this.start.memory);
      return [index, { config: queue.config, saved: queue.save() }] as const;
    });
    return () => {
      for (const [index, start] of starts) this.starts.set(index, start);
    };
  }

  /** Puts something, such as a `BufferedNotify`, between the device and the driver. */
  wrapNotify(wrap: (notify: DriverNotify) => DriverNotify): this {
    this.checkOpen();
    this.notify = wrap(this.notify);
    return this;
  }

  /** Starts the queues with the negotiated features. */
  build(features: bigint, cause: RunCause = 'driver'): Device {
    this.checkOpen();
    const { memory, queues: specs, trap, logs } = this.start;
    const recovering = logs?.some((log) => log.inUse);
    const queues = new QueueSet(specs, memory, features, this.notify, this.start);
    for (const [index, start] of this.starts) queues.start(index, { ...start, log: logs?.[index] });
    this.built = true;
    return new Device(queues, trap, recovering && cause === 'driver' ? 'recovery' : cause);
  }

  private specOf(index: number): QueueSpec {
    this.checkOpen();
    return this.start.queues[index] ?? noSuchQueue(index, this.start.queues.length);
  }

  private checkOpen(): void {
    if (this.built) throw new DeviceError('OUT_OF_ORDER', 'the device has been built');
  }
}
