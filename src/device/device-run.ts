import { settlesWithin } from '../base/deadline.js';
import { isChainError } from '../queue/errors.js';
import type { DeviceSpec } from './define-device.js';
import type { Device } from './device.js';
import { GuestBellTrap } from './guest-bell-trap.js';
import type { QueueSet } from './queue-set.js';

/** How long a reset waits for a device that ignores its signal, before revoking its chains. */
const RESET_GRACE_MS = 10_000;

/** Keeps a definition's `run` going from the driver's readiness to its reset. */
export class DeviceRun {
  readonly queues: QueueSet;
  private readonly finished: Promise<void>;
  private ending = false;

  constructor(
    private readonly spec: DeviceSpec,
    private device: Device,
    private readonly onError: (error: unknown) => void,
  ) {
    this.queues = device.queues;
    this.finished = this.keepRunning();
  }

  /** Ends `run`, waits for its requests, and stops the queues. */
  async end(): Promise<{ finished: boolean; drained: boolean }> {
    this.ending = true;
    this.device[Symbol.dispose]();
    const { runners, specs } = this.queues;
    const busy = runners.flatMap(({ queue }, index) =>
      specs[index]!.holdsChains ? [] : (queue ?? []),
    );
    const stopped = this.queues.started.map((index) => this.queues.stop(index, RESET_GRACE_MS));
    // A device that holds chains may be waiting for something that does not heed the signal.
    const graceMs = specs.some((queue) => queue.holdsChains) ? 100 : RESET_GRACE_MS;
    const [finished] = await Promise.all([settlesWithin(this.finished, graceMs), ...stopped]);
    return { finished, drained: busy.every((queue) => queue.held === 0) };
  }

  private async keepRunning(): Promise<void> {
    try {
      while (!(await this.runOnce())) this.device = this.device.renew();
    } catch (error) {
      // Errors that the end of the run causes, such as an AbortError, are expected.
      if (this.ending) return;
      this.device[Symbol.dispose]();
      this.onError(error);
    }
  }

  /** False if a bad request ended the run, which must not end the device. */
  private async runOnce(): Promise<boolean> {
    const { device } = this;
    try {
      const running = this.spec.run(device);
      GuestBellTrap.completeOrPending(device.takeBellTraps(), device).catch(this.onError);
      await running;
      return true;
    } catch (error) {
      if (!isChainError(error)) throw error;
      this.queues.reject(error);
      // Also keeps a `run` that fails without waiting from starving the process.
      await new Promise(setImmediate);
      return this.ending;
    }
  }
}
