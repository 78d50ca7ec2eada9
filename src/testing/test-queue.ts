import { MiB } from '../base/size.js';
import { GuestMemory } from '../memory/guest-memory.js';
import { DescChainStream } from '../queue/desc-chain-stream.js';
import type { ChainError, QueueError } from '../queue/errors.js';
import { Queue } from '../queue/queue.js';
import { QueueRunner } from '../queue/queue-runner.js';
import { Allocator } from './allocator.js';
import { DriverQueue, type DriverQueueOptions } from './driver-queue.js';

export interface TestQueueOptions extends Partial<DriverQueueOptions> {
  /** The default is 16 MiB. */
  readonly memorySize?: number;
}

/** Both sides of one queue, in private memory: publish chains, and take them as a device would. */
export class TestQueue extends DriverQueue implements Disposable {
  /** The device's side. */
  readonly queue: Queue;
  /** How often the driver has rung the bell. */
  bells = 0;
  /** How often `stream` has interrupted the driver. */
  notifications = 0;
  /** What `stream` has met: malformed chains, and a corrupt ring. */
  readonly errors: (ChainError | QueueError)[] = [];
  private runner: QueueRunner | undefined;
  private current: DescChainStream | undefined;

  constructor({
    size = 16,
    eventIdx = false,
    startIndex,
    memorySize = 16 * MiB,
  }: TestQueueOptions = {}) {
    const memory = new GuestMemory([{ guestAddress: 0, size: memorySize }]);
    super(memory, new Allocator(0, memorySize), { size, eventIdx, startIndex });
    this.queue = Object.assign(new Queue(size), { ready: true, indirect: true, eventIdx });
    this.queue.configure(this.config);
    this.queue.initialize(memory);
    this.ring = () => {
      this.bells++;
      this.runner?.notify();
    };
  }

  /** The queue as a device's `run` sees it. An earlier stream ends. */
  stream(): DescChainStream {
    if (!this.runner) {
      const note = (error: ChainError | QueueError): void => void this.errors.push(error);
      const interrupt = (): void => {
        this.notifications++;
      };
      this.runner = new QueueRunner({ interrupt, badRequest: note, fault: note });
      this.runner.start(this.queue);
    }
    this.current?.[Symbol.dispose]();
    return (this.current = new DescChainStream(this.runner));
  }

  [Symbol.dispose](): void {
    this.current?.[Symbol.dispose]();
    this.runner?.stop();
    this.queue.closed = true;
    this.memory[Symbol.dispose]();
  }
}
