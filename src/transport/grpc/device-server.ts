import { openSync } from 'node:fs';
import { BelltrapError, messageOf } from '../../base/errors.js';
import { SerialExecutor } from '../../base/serial-executor.js';
import type { DeviceHost } from '../../device/device-host.js';
import type { VirtioDevice } from '../../generated/virtio_device.js';
import { inflightSize } from '../../queue/inflight-region.js';
import { SystemError } from '../../sys/syscall.js';
import { DeviceSession } from '../device-session.js';
import { CallFiles } from './call-files.js';
import { EventFeed } from './event-feed.js';
import { FdInbox } from './fd-channel.js';
import * as messages from './messages.js';
import { RpcError } from './rpc-error.js';
import { type RpcHandlers, RpcServer } from './rpc-server.js';
import { serveTrace } from './trace-stream.js';

const STATUS_BY_CODE: Partial<Record<string, string>> = {
  OUT_OF_ORDER: 'FAILED_PRECONDITION',
  BUSY: 'ABORTED',
  NO_SUCH_COMMAND: 'UNIMPLEMENTED',
};

/** Our own errors blame the caller's values, unless they are known to mean something else. */
function withStatus(cause: unknown): unknown {
  if (cause instanceof RpcError || cause instanceof SystemError) return cause;
  if (!(cause instanceof BelltrapError)) return cause;
  const status = STATUS_BY_CODE[cause.code as string] ?? 'INVALID_ARGUMENT';
  return new RpcError(status, messageOf(cause), { cause });
}

/** Another transport that drives the device, which leaves this one to watch and to send commands. */
export interface OtherDriver {
  counters(): Promise<Record<string, number>>;
  command(name: string, argument: unknown): Promise<unknown>;
}

/** Opens a file that a client names by its path. The client is at one of the `connections`. */
export type ClientFileOpener = (path: string, connections: readonly number[]) => number;

/** Serves a device's `VirtioDevice` service, and its own services, on a Unix socket. */
export class DeviceServer implements AsyncDisposable {
  private readonly server = new RpcServer();
  private readonly feed = new EventFeed();
  private readonly calls = new SerialExecutor();
  private readonly session: DeviceSession;
  private readonly inbox: FdInbox;
  private readonly subscription: Disposable;

  /** Listens at once. The host stays the caller's to dispose, after this. */
  constructor(
    private readonly host: DeviceHost,
    path: string,
    private readonly driver?: OtherDriver,
    private readonly openFile: ClientFileOpener = (file) => openSync(file, 'r+'),
  ) {
    this.session = new DeviceSession(host, (queue) => this.feed.publish({ interrupt: { queue } }));
    this.server.add(messages.virtioDevice, this.handlers());
    for (const { definition, implementation } of host.spec.services ?? []) {
      this.server.addUntyped(definition, implementation);
    }
    // A guest will be waiting for its first calls.
    this.server.listen(path);
    try {
      this.inbox = new FdInbox(path);
    } catch (error) {
      void this.server[Symbol.asyncDispose]();
      throw error;
    }
    this.subscription = host.onEvent((event) => this.feed.publish(messages.encodeEvent(event)));
  }

  /** Finishes the requests in flight, and removes the sockets. */
  async [Symbol.asyncDispose](): Promise<void> {
    try {
      if (!this.driver) await this.calls.run(() => this.session.leave());
    } finally {
      this.subscription[Symbol.dispose]();
      this.inbox[Symbol.dispose]();
      await this.server[Symbol.asyncDispose]();
    }
  }

  private handlers(): RpcHandlers<VirtioDevice> {
    const { host, session } = this;
    const { description, config } = host;
    return {
      Describe: () => ({
        ...description,
        config: config.read(0, config.size),
        inflightSize: BigInt(inflightSize(description.queues)),
        pid: process.pid,
      }),
      Start: this.inTurn((request, files) =>
        session.start({
          regions: files.regions(request.regions),
          trapAddress: messages.toNumber(request.trapAddress),
          inflightFd: request.inflight && files.file(request.inflight),
          queues: request.queues.map(({ index, bellFdName, interruptFdName }) => ({
            index,
            bellFd: files.named(bellFdName),
            interruptFd: files.named(interruptFdName),
          })),
        }),
      ),
      ConfigureQueue: this.inTurn((request) =>
        session.configureQueue(request.index, messages.decodeQueueConfig(request.config)),
      ),
      Ready: this.inTurn(({ features, paused }) => session.ready(features, paused)),
      NotifyQueue: atOnce(({ queue }) => session.notifyQueue(queue)),
      Events: (_, stream) => this.feed.subscribe(stream),
      Trace: (request, stream) => serveTrace(host.tracer, request, stream),
      ReadConfig: atOnce(({ offset, length }) => ({ data: config.read(offset, length) })),
      WriteConfig: this.inTurn(({ offset, data }) => config.write(offset, data)),
      UpdateMemory: this.inTurn(({ regions }, files) =>
        session.updateMemory(files.regions(regions)),
      ),
      Reset: this.inTurn(async () => {
        await session.reset();
        this.feed.forget();
      }),
      Pause: this.inTurn(() => host.pause()),
      Resume: this.inTurn(() => host.resume()),
      SaveState: this.inTurn(async () => ({ state: messages.encodeSaved(await host.saveState()) })),
      RestoreState: this.inTurn(({ state }) => session.restoreState(messages.decodeSaved(state))),
      SetDirtyLog: this.inTurn(({ file, size }, files) =>
        host.memory.setDirtyLog(file && { fd: files.file(file), size: messages.toNumber(size) }),
      ),
      Release: this.inTurn(async ({ durable }) => {
        await host.release(durable);
        return { needsRetire: !host.spec.handover };
      }),
      Acquire: this.inTurn(() => host.custody.acquire()),
      Retire: this.inTurn(() => host.custody.retire()),
      Counters: async () => {
        const counters = Object.entries(await (this.driver ?? host).counters()).map(
          ([name, value]) => [name, BigInt(value > 0 ? Math.round(value) : 0)] as const,
        );
        return { counters: Object.fromEntries(counters) };
      },
      Command: atOnce(async ({ name, argument }) => {
        const run = (): Promise<unknown> =>
          (this.driver ?? host).command(name, messages.decodeJson(argument));
        return { result: messages.encodeJson(await this.calls.run(run)) };
      }),
    };
  }

  /** For calls that change the device: they run one at a time, in the order that they came. */
  private inTurn<Request extends object, Response>(
    handler: (request: Request, files: CallFiles) => Response | Promise<Response>,
  ): (request: Request) => Promise<Response> {
    return atOnce((request) =>
      this.calls.run(async () => {
        using files = new CallFiles(this.inbox, request, (path) =>
          this.openFile(path, this.server.connections),
        );
        if (this.driver) throw new RpcError('FAILED_PRECONDITION', 'vhost-user drives this device');
        return await handler(request, files);
      }),
    );
  }
}

function atOnce<Request, Response>(
  handler: (request: Request) => Response | Promise<Response>,
): (request: Request) => Promise<Response> {
  return async (request) => {
    try {
      return await handler(request);
    } catch (error) {
      throw withStatus(error);
    }
  };
}
