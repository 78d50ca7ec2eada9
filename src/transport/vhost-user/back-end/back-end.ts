import { messageOf, UsageError } from '../../../base/errors.js';
import type { DeviceHost } from '../../../device/device-host.js';
import { Endpoint, type SocketMode } from '../endpoint.js';
import type { MessageSocket } from '../message-socket.js';
import { serveConnection } from './connection.js';
import { Lanes, localLane } from './lane.js';
import type { WorkerDevice, WorkerLane } from './worker-lane.js';

export interface BackEndSettings {
  readonly socket: string;
  readonly mode?: SocketMode;
  readonly threads?: number;
  /** Needed for more than one thread. */
  readonly source?: WorkerDevice;
}

async function startWorkers(
  host: DeviceHost,
  { threads = 1, source }: BackEndSettings,
): Promise<WorkerLane[]> {
  if (threads === 1) return [];
  const { length: queues } = host.description.queues;
  if (!host.spec.independentQueues) {
    throw new UsageError("this device's queues share state, so it runs on one thread only");
  }
  if (!Number.isInteger(threads) || threads < 1 || threads > queues) {
    throw new UsageError(`the number of threads must be from 1 to that of the queues, ${queues}`);
  }
  if (!source) throw new UsageError('threads need the device by its name or its path');
  const { WorkerLane } = await import('./worker-lane.js');
  const workers = Array.from({ length: threads - 1 }, (_, i) => new WorkerLane(source, i + 1));
  const starts = await Promise.allSettled(workers.map((worker) => worker.ready));
  const failed = starts.find((start) => start.status === 'rejected');
  if (!failed) return workers;
  await stopWorkers(workers);
  throw failed.reason;
}

async function stopWorkers(workers: readonly WorkerLane[]): Promise<void> {
  await Promise.all(workers.map((worker) => worker[Symbol.asyncDispose]()));
}

/** Serves an open device, which stays the caller's, to one vhost-user front end after another. */
export class BackEnd implements AsyncDisposable {
  /** Settles once this has been disposed, or has failed for good. */
  readonly finished: Promise<void>;
  private readonly lanes: Lanes;
  private socket: MessageSocket | undefined;
  private stopping = false;
  private failure: Error | undefined;

  private constructor(
    private readonly host: DeviceHost,
    private readonly endpoint: Endpoint,
    private readonly workers: readonly WorkerLane[],
  ) {
    this.lanes = new Lanes([localLane(host), ...workers]);
    for (const { ended } of workers) ended.catch((error: unknown) => this.stop(error as Error));
    this.finished = this.serve();
    this.finished.catch(() => undefined);
  }

  /** As a server it is listening when this resolves. As a client it keeps trying to connect. */
  static async start(host: DeviceHost, settings: BackEndSettings): Promise<BackEnd> {
    const workers = await startWorkers(host, settings);
    try {
      return new BackEnd(host, new Endpoint(settings.socket, settings.mode ?? 'server'), workers);
    } catch (error) {
      await stopWorkers(workers);
      throw error;
    }
  }

  counters(): Promise<Record<string, number>> {
    return this.lanes.counters();
  }

  /** Runs on every thread, and gives the first one's result. */
  async command(name: string, argument: unknown): Promise<unknown> {
    return (await this.lanes.all('command', name, argument))[0];
  }

  /** Finishes the requests in flight, hangs up, and removes the socket. */
  async [Symbol.asyncDispose](): Promise<void> {
    this.stop();
    await this.finished.catch(() => undefined);
  }

  private stop(failure?: Error): void {
    if (this.stopping) return;
    this.stopping = true;
    this.failure = failure;
    this.endpoint[Symbol.dispose]();
    this.socket?.[Symbol.dispose]();
  }

  private async serve(): Promise<void> {
    try {
      while ((this.socket = await this.endpoint.next())) await this.serveOne(this.socket);
    } finally {
      this.stop();
      await stopWorkers(this.workers);
    }
    if (this.failure) throw this.failure;
  }

  private async serveOne(socket: MessageSocket): Promise<void> {
    const { log } = this.host;
    let explained = false;
    log.info('a front end has connected');
    try {
      if (!this.stopping) await serveConnection(socket, this.host, this.lanes);
    } catch (error) {
      explained = true;
      if (!this.stopping) log.warn(`dropping the front end: ${messageOf(error)}`);
    } finally {
      socket[Symbol.dispose]();
    }
    const running = (await this.lanes.all('disconnect')).some((count) => count > 0);
    if (explained || this.stopping) return;
    if (running) log.warn('the front end has gone while its rings were running');
    else log.info('the front end has gone');
  }
}
