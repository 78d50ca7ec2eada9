import { createServer, type Server as Listener, type Socket } from 'node:net';
import { resolve } from 'node:path';
import {
  Metadata,
  type sendUnaryData,
  Server,
  ServerCredentials,
  type ServerUnaryCall,
  type ServerWritableStream,
  type ServiceDefinition,
  status,
  type UntypedServiceImplementation,
} from '@grpc/grpc-js';
import { settlesWithin } from '../../base/deadline.js';
import { messageOf } from '../../base/errors.js';
import { type Health, schema as healthSchema } from '../../generated/health.js';
import { removeOwnFile } from '../../sys/own-files.js';
import { listenUnix } from '../../sys/unix-socket.js';
import { RpcError } from './rpc-error.js';
import { CHANNEL_OPTIONS, type Methods, type RpcService, rpcService } from './rpc-service.js';
import type { Outgoing } from './schema.js';

/** How long replies that are on their way get, when the server closes. */
const CLOSE_GRACE_MS = 500;
const DEFAULT_LINGER_MS = 200;

/** The server's end of a stream. */
export interface ResponseStream<Response> {
  /** False means that the client is behind: wait for `drain`. */
  write(response: Outgoing<Response>): boolean;
  once(event: 'drain' | 'cancelled', listener: () => void): unknown;
  end(): unknown;
}

/** A service's methods. They throw to fail; an `RpcError` chooses the status. */
export type RpcHandlers<Service extends Methods> = {
  readonly [Name in keyof Service]: Service[Name]['stream'] extends true
    ? (request: Service[Name]['request'], stream: ResponseStream<Service[Name]['response']>) => void
    : (
        request: Service[Name]['request'],
      ) => MaybePromise<Outgoing<Service[Name]['response']> | undefined> | MaybePromise<void>;
};
type MaybePromise<T> = T | Promise<T>;
type Handler = (request: unknown, stream?: unknown) => unknown;

function toStatus(error: unknown): { code: status; details: string } {
  const name = error instanceof RpcError ? error.code : 'INTERNAL';
  return { code: status[name as keyof typeof status], details: messageOf(error) };
}

/** A gRPC server on a Unix socket of mode 0600, with the standard health service. */
export class RpcServer implements AsyncDisposable {
  private readonly server = new Server(CHANNEL_OPTIONS);
  private readonly names = new Set(['']);
  private readonly streams = new Set<ResponseStream<object>>();
  private readonly sockets = new Set<Socket>();
  private listening: { listener: Listener; path: string } | undefined;

  /** When it closes, clients get `lingerMs` to hang up first. */
  constructor(private readonly lingerMs = DEFAULT_LINGER_MS) {
    const { names } = this;
    this.add(rpcService<Health>(healthSchema, 'grpc.health.v1.Health'), {
      Check({ service }) {
        if (names.has(service)) return { status: 'SERVING' };
        throw new RpcError('NOT_FOUND', `there is no service named ${service}`);
      },
      Watch({ service }, stream) {
        stream.write({ status: names.has(service) ? 'SERVING' : 'SERVICE_UNKNOWN' });
      },
    });
  }

  add<Service extends Methods>(service: RpcService<Service>, handlers: RpcHandlers<Service>): void {
    const methods = Object.entries(service.definition).map(([name, { responseStream }]) => {
      const handler = handlers[name] as Handler;
      return [name, responseStream ? this.streaming(handler) : unary(handler)] as const;
    });
    this.addUntyped(service.definition, Object.fromEntries(methods));
  }

  /** Adds a service as grpc-js takes it. */
  addUntyped(definition: ServiceDefinition, implementation: UntypedServiceImplementation): void {
    this.server.addService(definition, implementation);
    for (const { path } of Object.values(definition)) this.names.add(path.split('/')[1]!);
  }

  /** The descriptors of the clients' connections. Node has no public way to ask for them. */
  get connections(): number[] {
    const fdOf = (socket: object): number =>
      (socket as { _handle?: { fd: number } })._handle?.fd ?? -1;
    return [...this.sockets].map(fdOf).filter((fd) => fd >= 0);
  }

  /** A stale socket is replaced; a live one is an error. */
  listen(path: string): void {
    const fd = listenUnix(path);
    const injector = this.server.createConnectionInjector(ServerCredentials.createInsecure());
    const listener = createServer((socket) => {
      this.sockets.add(socket);
      socket.once('close', () => this.sockets.delete(socket));
      injector.injectConnection(socket);
    });
    this.listening = { listener: listener.listen({ fd }), path: resolve(path) };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const { listening } = this;
    if (!listening) return;
    this.listening = undefined;
    listening.listener.close();
    removeOwnFile(listening.path);
    for (const stream of this.streams) stream.end();
    // A client that writes to a closed socket may give up before it has read its last reply.
    const hungUp = [...this.sockets].map(
      (socket) => new Promise((done) => socket.once('close', done)),
    );
    await settlesWithin(Promise.all(hungUp), this.lingerMs);
    await settlesWithin(new Promise((done) => this.server.tryShutdown(done)), CLOSE_GRACE_MS);
    for (const socket of this.sockets) socket.destroy();
  }

  private streaming(handler: Handler): (call: ServerWritableStream<object, object>) => void {
    return (call) => {
      this.streams.add(call);
      call.once('cancelled', () => this.streams.delete(call));
      try {
        handler(call.request, call);
        // Headers tell the client that it is subscribed, before there is anything to say.
        call.sendMetadata(new Metadata());
      } catch (error) {
        call.emit('error', toStatus(error));
      }
    };
  }
}

function unary(
  handler: Handler,
): (call: ServerUnaryCall<object, object>, reply: sendUnaryData<object>) => void {
  return (call, reply) => {
    new Promise((answer) => answer(handler(call.request))).then(
      (response) => reply(null, response ?? {}),
      (error: unknown) => reply(toStatus(error)),
    );
  };
}
