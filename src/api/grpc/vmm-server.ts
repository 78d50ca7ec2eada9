// The `Vmm` service of proto/vmm.proto.
import { codeOf } from '../../base/errors.js';
import { schema } from '../../generated/vmm.js';
import { RpcError } from '../../transport/grpc/rpc-error.js';
import { type ResponseStream, RpcServer } from '../../transport/grpc/rpc-server.js';
import { type Methods, rpcService } from '../../transport/grpc/rpc-service.js';
import { shapeOf } from '../../vmm/config/shape.js';
import { COMMAND_NAMES, type CommandName, commandOf } from '../../vmm/control/commands.js';
import type { ControlLoop } from '../../vmm/control/control-loop.js';
import { EventSchema } from '../../vmm/control/responses.js';
import { StateError } from '../../vmm/errors.js';
import { describeFailure, dispatch, statusOf } from '../dispatch.js';
import { rpcMethodOf } from '../names.js';
import { fromMessage, toMessage } from './messages.js';

const CODES = new Map([
  [400, 'INVALID_ARGUMENT'],
  [404, 'NOT_FOUND'],
  [409, 'ALREADY_EXISTS'],
  [429, 'RESOURCE_EXHAUSTED'],
]);

/** A client that is this many events behind has its stream ended. */
const MAX_BACKLOG = 4096;
/** A client on a busy host needs this long to read that the monitor is ending. */
const LINGER_MS = 2000;

function toRpcError(name: CommandName, error: unknown): RpcError {
  const other = error instanceof StateError ? 'FAILED_PRECONDITION' : 'INTERNAL';
  const code = codeOf(error) === 'UNSUPPORTED' ? 'UNIMPLEMENTED' : CODES.get(statusOf(name, error));
  // The details travel in a header, as percent-encoded UTF-8, and clients limit its size.
  const details = Buffer.from(describeFailure(name, error).slice(0, 1000)).toString();
  return new RpcError(code ?? other, details);
}

async function answer(loop: ControlLoop, name: CommandName, message: object): Promise<unknown> {
  const { request, response } = commandOf(name);
  try {
    const result = await dispatch(loop, name, request && fromMessage(shapeOf(request), message));
    return response && result !== undefined ? toMessage(shapeOf(response), result) : {};
  } catch (error) {
    throw toRpcError(name, error);
  }
}

function streamEvents(loop: ControlLoop, stream: ResponseStream<object>): void {
  const shape = shapeOf(EventSchema);
  let behind = 0;
  const subscription = loop.events.subscribe((event) => {
    if (stream.write(toMessage(shape, event) as object)) return;
    if (behind++ === 0) stream.once('drain', () => (behind = 0));
    if (behind < MAX_BACKLOG) return;
    subscription.unsubscribe();
    stream.end();
  });
  stream.once('cancelled', () => subscription.unsubscribe());
}

/** Serves on a Unix socket until disposed. */
export function serveGrpc(loop: ControlLoop, path: string): AsyncDisposable {
  const handlers: Record<string, (request: object, stream: ResponseStream<object>) => unknown> = {
    Events: (_, stream) => streamEvents(loop, stream),
  };
  for (const name of COMMAND_NAMES) {
    handlers[rpcMethodOf(name)] = (request) => answer(loop, name, request);
  }
  const server = new RpcServer(LINGER_MS);
  server.add(rpcService<Methods>(schema, 'belltrap.vmm.v1.Vmm'), handlers as never);
  server.listen(path);
  return server;
}
