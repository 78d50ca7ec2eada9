import { resolve } from 'node:path';
import { Client, credentials, type MethodDefinition, status } from '@grpc/grpc-js';
import { RpcError } from './rpc-error.js';
import { CHANNEL_OPTIONS, type Methods, type RpcService } from './rpc-service.js';
import type { Outgoing } from './schema.js';

/** Long enough for a device to drain its queues on a very slow host. */
const DEFAULT_TIMEOUT_MS = 60_000;

export interface CallOptions {
  /** A call that takes longer fails with DEADLINE_EXCEEDED. The default is a minute. */
  readonly timeoutMs?: number;
}

/** The client's end of a stream. Leaving the loop, or disposing, cancels it. */
export interface RpcStream<Response> extends AsyncIterable<Response>, Disposable {
  /** Resolves once the server has taken the call, or the call has ended. */
  readonly opened: Promise<void>;
}

/** A service's methods, named as in the `.proto` file but for a small first letter. */
export type RpcClient<Service extends Methods> = {
  readonly [Name in keyof Service & string as Uncapitalize<Name>]: (
    request?: Outgoing<Service[Name]['request']>,
    options?: CallOptions,
  ) => Service[Name]['stream'] extends true
    ? RpcStream<Service[Name]['response']>
    : Promise<Service[Name]['response']>;
};

type Method = MethodDefinition<object, object>;

function toRpcError(cause: unknown): RpcError {
  const { code = status.UNKNOWN, details } = cause as { code?: status; details?: string };
  return new RpcError(status[code], details ?? String(cause), { cause });
}

/** A connection to a gRPC server on a Unix socket. */
export class RpcChannel implements Disposable {
  private readonly connection: Client;

  constructor(path: string) {
    this.connection = new Client(`unix:${resolve(path)}`, credentials.createInsecure(), {
      ...CHANNEL_OPTIONS,
      'grpc.default_authority': 'localhost',
      'grpc.enable_http_proxy': 0,
      'grpc.enable_retries': 0,
      // A shared connection would carry the back-off from an earlier server at the same path.
      'grpc.use_local_subchannel_pool': 1,
    });
  }

  client<Service extends Methods>(service: RpcService<Service>): RpcClient<Service> {
    const methods = Object.entries(service.definition).map(([name, method]: [string, Method]) => [
      name.charAt(0).toLowerCase() + name.slice(1),
      (request = {}, options: CallOptions = {}) =>
        method.responseStream ? this.stream(method, request) : this.call(method, request, options),
    ]);
    return Object.fromEntries(methods) as RpcClient<Service>;
  }

  [Symbol.dispose](): void {
    this.connection.close();
  }

  private call(method: Method, request: object, options: CallOptions): Promise<unknown> {
    const { path, requestSerialize: encode, responseDeserialize: decode } = method;
    const deadline = Date.now() + (options.timeoutMs ?? DEFAULT_TIMEOUT_MS);
    return new Promise((answer, fail) => {
      this.connection.makeUnaryRequest(
        path,
        encode,
        decode,
        request,
        { deadline },
        (error, response) => (error ? fail(toRpcError(error)) : answer(response)),
      );
    });
  }

  private stream(method: Method, request: object): RpcStream<object> {
    const { path, requestSerialize: encode, responseDeserialize: decode } = method;
    const call = this.connection.makeServerStreamRequest(path, encode, decode, request);
    let cancelled = false;
    const cancel = (): void => {
      cancelled = true;
      call.cancel();
    };
    // An error reaches whoever iterates; with nobody iterating, it must not end the process.
    call.on('error', () => undefined);
    return {
      opened: new Promise((open) =>
        call.once('metadata', () => open()).once('status', () => open()),
      ),
      async *[Symbol.asyncIterator]() {
        try {
          yield* call as AsyncIterable<object>;
        } catch (error) {
          if (!cancelled) throw toRpcError(error);
        } finally {
          cancel();
        }
      },
      [Symbol.dispose]: cancel,
    };
  }
}
