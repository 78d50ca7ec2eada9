import { setMaxListeners } from 'node:events';
import type { GuestMemory } from '../memory/guest-memory.js';
import { DescChainStream } from '../queue/desc-chain-stream.js';
import type { RunCause } from './device-types.js';
import type { DriverNotify } from './driver-notify.js';
import { DeviceError } from './errors.js';
import { GuestBellTrap } from './guest-bell-trap.js';
import { noSuchQueue, type QueueSet } from './queue-set.js';

/** A `NotifyQueue` message. */
export interface NotifyRequest {
  readonly queue: number;
}

/** A device whose driver is ready. Disposing it, as a reset does, ends its streams. */
export class Device implements Disposable {
  private readonly streams = new Map<number, DescChainStream>();
  private readonly controller = new AbortController();
  private trapTaken = false;

  /** @internal */
  constructor(
    /** @internal */
    readonly queues: QueueSet,
    private readonly trap: GuestBellTrap | undefined,
    readonly cause: RunCause,
  ) {
    setMaxListeners(0, this.controller.signal);
  }

  /** The feature bits that were negotiated. */
  get features(): bigint {
    return this.queues.features;
  }

  get notify(): DriverNotify {
    return this.queues.notify;
  }

  /** For requests that name guest addresses in their payload. */
  get memory(): GuestMemory {
    return this.queues.memory;
  }

  /** Aborts when the device is reset. */
  get signal(): AbortSignal {
    return this.controller.signal;
  }

  hasFeature(bits: bigint): boolean {
    return (this.features & bits) === bits;
  }

  /** The numbers of the queues that the driver has started. */
  configuredQueues(): number[] {
    return this.queues.started;
  }

  /** Whether a queue is started, and not disabled by a vhost-user front end. */
  isQueueEnabled(index: number): boolean {
    return this.queues.isEnabled(index);
  }

  /** Calls back, until the reset, whenever `isQueueEnabled` may have changed for a queue. */
  onQueueChange(listener: (index: number) => void): void {
    if (this.signal.aborted) return;
    const listening = this.queues.changes.add(listener);
    this.signal.addEventListener('abort', () => listening[Symbol.dispose]());
  }

  /** A queue's requests, by its number or name. Leaving the loop, or disposing, gives it back. */
  takeStream(queue: number | string): DescChainStream {
    const { specs } = this.queues;
    const index = typeof queue === 'string' ? specs.findIndex(({ name }) => name === queue) : queue;
    const runner = this.queues.runners[index] ?? noSuchQueue(queue, specs.length);
    if (this.streams.has(index)) throw new DeviceError('QUEUE_TAKEN', `queue ${queue} is taken`);
    if (this.signal.aborted) return DescChainStream.ended();
    const stream = new DescChainStream(runner, () => this.streams.delete(index));
    this.streams.set(index, stream);
    return stream;
  }

  /** Wakes a queue's stream, as its bell does. */
  notifyQueue(index: number): void {
    this.queues.runner(index).notify();
  }

  /**
   * Hands over the bell trap, once; the caller then forwards its bells. Under `defineDevice` the
   * runtime takes it, unless `run` has done so before its first `await`.
   */
  takeBellTraps(): GuestBellTrap | undefined {
    if (this.trapTaken) return undefined;
    this.trapTaken = true;
    return this.trap;
  }

  /** Forwards bells and messages until the reset. Rejects if a source closes or names a bad queue. */
  async runDeviceNotify(requests: AsyncIterable<NotifyRequest>): Promise<void> {
    const messages = this.runDeviceNotifyStream(requests).then(() => {
      if (!this.signal.aborted) throw new DeviceError('SOURCE_CLOSED', 'the messages have ended');
    });
    await Promise.race([GuestBellTrap.completeOrPending(this.takeBellTraps(), this), messages]);
  }

  /** Forwards messages only, and resolves when they end. */
  async runDeviceNotifyStream(requests: AsyncIterable<NotifyRequest>): Promise<void> {
    for await (const { queue } of requests) this.notifyQueue(queue);
  }

  [Symbol.dispose](): void {
    for (const stream of this.streams.values()) stream[Symbol.dispose]();
    this.controller.abort();
  }

  /** @internal Ends this device, and gives another over the same queues. */
  renew(): Device {
    this[Symbol.dispose]();
    return new Device(this.queues, this.trap, this.cause);
  }
}
