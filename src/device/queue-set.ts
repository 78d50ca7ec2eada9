import { settlesWithin } from '../base/deadline.js';
import { Listeners } from '../base/listeners.js';
import type { GuestMemory } from '../memory/guest-memory.js';
import type { DescChain } from '../queue/desc-chain.js';
import { type ChainError, QueueError } from '../queue/errors.js';
import type { InflightLog } from '../queue/inflight-log.js';
import { Queue } from '../queue/queue.js';
import { Hold, QueueRunner } from '../queue/queue-runner.js';
import type { QueueConfig, QueueState } from '../queue/queue-state.js';
import type { RequestMeter } from '../queue/request-meter.js';
import { settleInterrupts } from '../sys/interrupts/interrupt-line.js';
import { type QueueSpec, RingFeature, type SavedDevice } from './device-types.js';
import type { DriverNotify } from './driver-notify.js';
import { DeviceError } from './errors.js';

/** How long a queue that is stopping waits for the requests in its device's hands. */
const DRAIN_MS = 25_000;

/** How to start one queue. */
export interface QueueStart {
  readonly config: QueueConfig;
  /** Already checked by `Queue.restore`. */
  readonly saved?: QueueState;
  readonly log?: InflightLog;
  /** In place of the device's own, where the transport lets the driver choose. */
  readonly maxSize?: number;
}

/** What goes wrong on a device's queues. */
export interface QueueObserver {
  /** @internal */
  readonly meter?: RequestMeter;
  badRequest?(queue: number, error: ChainError): void;
  fault?(queue: number, error: QueueError): void;
}

/** A device's queues from the driver's readiness to its reset. They start and stop one by one. */
export class QueueSet {
  readonly runners: readonly QueueRunner[];
  /** Told of each queue that starts, stops, or is enabled or disabled. */
  readonly changes = new Listeners<number>();
  private readonly disabled = new Set<number>();

  constructor(
    readonly specs: readonly QueueSpec[],
    readonly memory: GuestMemory,
    readonly features: bigint,
    readonly notify: DriverNotify,
    observer: QueueObserver,
  ) {
    this.runners = specs.map(
      (spec, index) =>
        new QueueRunner(
          {
            interrupt: () => notify.signalQueue(index),
            fault: (error) => observer.fault?.(index, error),
            badRequest: (error, chain) => {
              if (spec.failStatus !== undefined) this.writeStatus(chain, spec.failStatus);
              observer.badRequest?.(index, error);
            },
          },
          observer.meter,
          index,
        ),
    );
  }

  runner(index: number): QueueRunner {
    return this.runners[index] ?? noSuchQueue(index, this.runners.length);
  }

  /** The queues that are started. */
  get started(): number[] {
    return this.runners.flatMap((runner, index) => (runner.queue ? [index] : []));
  }

  start(index: number, { config, saved, log, maxSize }: QueueStart): void {
    const runner = this.runner(index);
    if (runner.queue) throw new DeviceError('OUT_OF_ORDER', `queue ${index} is already started`);
    const queue = new Queue(maxSize ?? this.specs[index]!.maxSize);
    queue.configure(config);
    queue.ready = true;
    queue.eventIdx = (this.features & RingFeature.EventIdx) !== 0n;
    queue.indirect = (this.features & RingFeature.IndirectDesc) !== 0n;
    const resumed = saved !== undefined || log?.inUse;
    queue.attach(this.memory, log, saved);
    runner.start(queue);
    this.changes.emit(index);
    // Whoever ran the queue before may have published a chain and not lived to say so.
    if (resumed) this.notify.signalQueue(index);
  }

  /** Finishes the queue's requests, and gives the index to resume from if it was started. */
  async stop(index: number, deadlineMs = DRAIN_MS): Promise<number | undefined> {
    const runner = this.runner(index);
    runner.setHold(Hold.Stopping, true);
    await this.drain(index, deadlineMs);
    const resumeAt = runner.stop();
    this.changes.emit(index);
    return resumeAt;
  }

  /** A disabled queue stays started, and gives no chains. */
  setEnabled(index: number, enabled: boolean): void {
    this.runner(index).setHold(Hold.Disabled, !enabled);
    if (enabled) this.disabled.delete(index);
    else this.disabled.add(index);
    this.changes.emit(index);
  }

  isEnabled(index: number): boolean {
    return this.runner(index).queue !== undefined && !this.disabled.has(index);
  }

  /** Takes no more requests, and finishes those in flight. Failing that, it changes nothing. */
  async pause(): Promise<void> {
    for (const runner of this.runners) runner.setHold(Hold.Paused, true);
    const drained = await Promise.all(this.runners.map((_, index) => this.drain(index, DRAIN_MS)));
    if (drained.includes(false)) {
      this.resume();
      const { name } = this.specs[drained.indexOf(false)]!;
      const remedy = "if it keeps them on purpose, declare the queue with 'holdsChains'";
      throw new DeviceError('BUSY', `the device has not returned its chains on ${name}: ${remedy}`);
    }
    for (const runner of this.runners) {
      runner.flush();
      runner.frozen = true;
    }
    // The monitor is about to save its interrupt controller.
    settleInterrupts();
  }

  resume(): void {
    for (const runner of this.runners) {
      runner.frozen = false;
      runner.flush();
      runner.setHold(Hold.Paused, false);
    }
  }

  /** After guest memory has changed. A queue whose rings are gone waits for them to come back. */
  remap(): void {
    for (const runner of this.runners) {
      try {
        runner.queue?.remap();
        runner.setHold(Hold.Unmapped, false);
        runner.flush();
      } catch (error) {
        if (!(error instanceof QueueError)) throw error;
        runner.setHold(Hold.Unmapped, true);
      }
    }
  }

  /** Returns the request whose error escaped from the device, and counts it on its queue. */
  reject(error: ChainError): void {
    const { chain } = error;
    const runner = this.runners.find(({ queue }) => queue !== undefined && queue === chain?.owner);
    runner?.reject(chain!, error);
  }

  save(): SavedDevice['queues'] {
    return this.started.map((index) => ({ index, state: this.runner(index).queue!.save() }));
  }

  private async drain(index: number, deadlineMs: number): Promise<boolean> {
    if (this.specs[index]!.holdsChains) {
      // Chains that are being filled right now get to finish.
      await new Promise(setImmediate);
      return true;
    }
    return settlesWithin(this.runner(index).idle(), deadlineMs);
  }

  private writeStatus(chain: DescChain, status: number): void {
    if (!chain.isOpen) return;
    const last = chain.error || chain.writableBytes === 0 ? undefined : chain.ranges.at(-1);
    const address = last ? last.guestAddress + last.length - 1 : chain.statusAddress;
    if (address === undefined || !this.memory.translateInto([], address, 1)) return;
    this.memory.write(address, Uint8Array.of(status));
    chain.written = 1;
  }
}

export function noSuchQueue(queue: number | string, count: number): never {
  throw new DeviceError('NO_SUCH_QUEUE', `there is no queue ${queue}: the device has ${count}`);
}
