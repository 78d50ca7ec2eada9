import type { GrpcLink } from '../transport/grpc/grpc-link.js';
import { DeviceProcess, type ProcessSettings } from './device-process.js';

/** The link to a process that is starting. Disposing the link, or a failure, stops the process. */
export async function connectTo(child: DeviceProcess): Promise<GrpcLink> {
  const stop = (): Promise<void> => child[Symbol.asyncDispose]();
  try {
    // The client loads while the child starts.
    const [{ GrpcLink }] = await Promise.all([
      import('../transport/grpc/grpc-link.js'),
      child.ready,
    ]);
    return await GrpcLink.connect(child.socketPath, stop);
  } catch (error) {
    await stop();
    throw error;
  }
}

/** Starts a device process with no supervisor, and gives the link to it. */
export async function launchDevice(
  nameOrModule: string,
  options: object,
  settings: ProcessSettings = {},
): Promise<GrpcLink> {
  return connectTo(new DeviceProcess(nameOrModule, options, settings));
}
