import { Worker } from 'node:worker_threads';
import { BelltrapError } from '../../../base/errors.js';
import { Logger } from '../../../base/log.js';
import { packagePath } from '../../../base/package-root.js';
import { poller } from '../../../sys/poller.js';
import { SerialExecutor } from '../../../base/serial-executor.js';
import type { RateLimit } from '../../../device/rate-limiter.js';
import type { Lane, Method } from './lane.js';

/** How a worker makes its own instance of the device. */
export interface WorkerDevice {
  readonly nameOrModule: string;
  readonly options: object;
  readonly id: string;
  /** The limit that all threads share, and its buckets. */
  readonly rate?: { readonly limit: RateLimit; readonly fd: number } | undefined;
}

export interface WorkerStart extends WorkerDevice {
  readonly thread: number;
  readonly verbosity: number;
  readonly pollMs: number;
}

export type WorkerCall = { method: Method; args: unknown[] } | { method: 'close' };
/** One for the start, and one for each call. */
export type WorkerAnswer = { value: unknown } | { code: string; message: string };

/** A worker thread with an instance of the device. Descriptors are the process's, so they pass. */
export class WorkerLane implements Lane, AsyncDisposable {
  /** Resolves when the device is open. */
  readonly ready: Promise<unknown>;
  /** Rejects if the thread ends, which before `dispose` is a failure. */
  readonly ended: Promise<never>;
  private readonly worker: Worker;
  private readonly calls = new SerialExecutor();
  private failure: Error | undefined;
  private waiting: { resolve(value: unknown): void; reject(error: Error): void } | undefined;

  constructor(device: WorkerDevice, thread: number) {
    const workerData: WorkerStart = {
      ...device,
      thread,
      verbosity: Logger.verbosity,
      pollMs: poller.maxWindowMs,
    };
    this.worker = new Worker(packagePath('dist/vhost-user-thread.cjs'), {
      workerData,
      trackUnmanagedFds: false,
    });
    this.worker.on('message', (answer: WorkerAnswer) => {
      if ('value' in answer) this.waiting?.resolve(answer.value);
      else this.waiting?.reject(new BelltrapError(answer.code, answer.message));
    });
    this.ended = new Promise((_, reject) => {
      const fail = (why: string): void => {
        this.failure ??= new BelltrapError('THREAD_FAILED', `thread ${thread} ${why}`);
        this.waiting?.reject(this.failure);
        reject(this.failure);
      };
      this.worker.on('error', (error: Error) => fail(`has failed: ${error.message}`));
      this.worker.on('exit', () => fail('has ended'));
    });
    this.ended.catch(() => undefined);
    this.ready = this.answer();
  }

  call(method: Method, args: unknown[]): Promise<unknown> {
    return this.send({ method, args });
  }

  async [Symbol.asyncDispose](): Promise<void> {
    try {
      if (!this.failure) await this.send({ method: 'close' });
    } finally {
      await this.worker.terminate();
    }
  }

  private send(call: WorkerCall): Promise<unknown> {
    return this.calls.run(() => {
      this.worker.postMessage(call);
      return this.answer();
    });
  }

  private answer(): Promise<unknown> {
    if (this.failure) return Promise.reject(this.failure);
    return new Promise((resolve, reject) => (this.waiting = { resolve, reject }));
  }
}
