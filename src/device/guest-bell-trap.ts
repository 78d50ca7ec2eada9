import { EventFd } from '../sys/event-fd.js';
import { DeviceError } from './errors.js';

/** The bytes of guest address space that each queue's bell takes. */
export const BELL_STRIDE = 4;

/** What bells are forwarded to: a `Device`. */
export interface BellTarget {
  notifyQueue(index: number): void;
  readonly signal: AbortSignal;
}

/**
 * A device's bells: guest addresses whose writes KVM turns into signals on eventfds, one for each
 * queue. Iterating gives queue numbers; bells that ring again before they are read come once.
 */
export class GuestBellTrap implements AsyncIterable<number>, Disposable {
  private readonly bells: Map<number, EventFd>;
  private readonly closing = new AbortController();

  /** Takes over the eventfds, which are given by queue number. */
  constructor(
    readonly address: number,
    fds: Iterable<readonly [queue: number, fd: number]>,
  ) {
    this.bells = new Map([...fds].map(([queue, fd]) => [queue, new EventFd(fd)]));
  }

  /** Forwards bells until `device` is reset. Rejects if the trap closes or names a bad queue. */
  static async complete(trap: GuestBellTrap, device: BellTarget): Promise<void> {
    await trap.forward((queue) => device.notifyQueue(queue), device.signal);
    if (!device.signal.aborted) throw new DeviceError('SOURCE_CLOSED', 'the bell trap has closed');
  }

  /** Like `complete`; with no trap, it only waits for the reset. */
  static completeOrPending(trap: GuestBellTrap | undefined, device: BellTarget): Promise<void> {
    return GuestBellTrap.complete(trap ?? new GuestBellTrap(0, []), device);
  }

  /** The queue whose bell is at a guest address, if that is one of this trap's. */
  queueFor(address: number): number | undefined {
    const queue = Math.floor((address - this.address) / BELL_STRIDE);
    return this.bells.has(queue) ? queue : undefined;
  }

  async *[Symbol.asyncIterator](): AsyncIterator<number> {
    const rung = new Set<number>();
    const leaving = new AbortController();
    let wake = (): void => undefined;
    const onBell = (queue: number): void => {
      rung.add(queue);
      wake();
    };
    void this.forward(onBell, leaving.signal).then(() => wake());
    try {
      while (!this.closing.signal.aborted) {
        if (rung.size === 0) await new Promise<void>((resolve) => (wake = resolve));
        for (const queue of rung) if (rung.delete(queue)) yield queue;
      }
    } finally {
      leaving.abort();
    }
  }

  [Symbol.dispose](): void {
    this.closing.abort();
    for (const bell of this.bells.values()) bell[Symbol.dispose]();
  }

  /** Calls `onBell` straight from the event loop, until `signal` aborts or the trap closes. */
  private forward(onBell: (queue: number) => void, signal: AbortSignal): Promise<void> {
    const signals = [signal, this.closing.signal];
    if (signals.some((each) => each.aborted)) return Promise.resolve();
    return new Promise((resolve, reject) => {
      const watchers = [...this.bells].map(([queue, bell]) =>
        bell.listen(() => {
          try {
            onBell(queue);
          } catch (error) {
            reject(error instanceof Error ? error : new Error(String(error)));
            stop();
          }
        }),
      );
      const stop = (): void => {
        for (const watcher of watchers) watcher[Symbol.dispose]();
        for (const each of signals) each.removeEventListener('abort', stop);
        resolve();
      };
      for (const each of signals) each.addEventListener('abort', stop);
    });
  }
}
