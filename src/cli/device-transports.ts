// The one place where `belltrap device` chooses its transports. Each is loaded only if it is used.
import { UsageError } from '../base/errors.js';
import type { DeviceHost } from '../device/device-host.js';
import type { ClientFileOpener } from '../transport/grpc/device-server.js';
import { socketPathOf } from '../transport/grpc/rpc-error.js';
import type { WorkerDevice } from '../transport/vhost-user/back-end/worker-lane.js';
import type { RuntimeFlags } from './device-flags.js';

/** A device's open sockets. */
export interface Serving extends AsyncDisposable {
  /** Settles before disposal only if serving has failed for good. */
  readonly ended: Promise<void>;
}

export interface Transports {
  readonly grpcPath: string | undefined;
  /** The sockets that serving connects to. */
  readonly connects: readonly string[];
  serve(host: DeviceHost, source: WorkerDevice, openFile: ClientFileOpener): Promise<Serving>;
}

/** Checks the flags and loads the code. With both transports, vhost-user drives and gRPC watches. */
export async function loadTransports(flags: RuntimeFlags): Promise<Transports> {
  const { grpc, vhostUser: socket, vhostMode: mode, threads } = flags;
  const grpcPath = grpc === undefined ? undefined : socketPathOf(grpc);
  const socketPath = socket ?? grpcPath;
  if (socketPath === undefined) {
    throw new UsageError('say where to listen, with --grpc unix:PATH or --vhost-user PATH');
  }
  if (socket === undefined && ((mode ?? threads) !== undefined || flags.incoming)) {
    throw new UsageError('--threads, --incoming and --vhost-mode go with --vhost-user PATH');
  }
  const [vhostUser, rpc] = await Promise.all([
    socket === undefined ? undefined : import('../transport/vhost-user/back-end/back-end.js'),
    grpcPath === undefined ? undefined : import('../transport/grpc/device-server.js'),
  ]);
  return {
    grpcPath,
    connects: mode === 'client' ? [socketPath] : [],
    async serve(host, source, openFile) {
      const settings = { socket: socketPath, mode, threads, source };
      const backEnd = await vhostUser?.BackEnd.start(host, settings);
      try {
        const server = rpc && new rpc.DeviceServer(host, grpcPath!, backEnd, openFile);
        return {
          ended: backEnd?.finished ?? new Promise(() => undefined),
          async [Symbol.asyncDispose]() {
            await backEnd?.[Symbol.asyncDispose]();
            await server?.[Symbol.asyncDispose]();
          },
        };
      } catch (error) {
        await backEnd?.[Symbol.asyncDispose]();
        throw error;
      }
    },
  };
}
