import type { GrpcLink } from '../transport/grpc/grpc-link.js';
import { DeviceProcess, type ProcessSettings } from './device-process.js';

/** Starts a device process, and gives the link to it. Disposing the link stops the process. */
export async function launchDevice(
  nameOrModule: string,
  options: object,
  settings: ProcessSettings = {},
): Promise<GrpcLink> {
  const child = new DeviceProcess(nameOrModule, options, settings);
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
