import type { Observable } from 'rxjs';
import type { DeviceDescription } from '../device/device-types.js';
import type { DeviceLink, LinkEvent } from '../transport/device-link.js';
import type { GrpcLink, VirtioDeviceClient } from '../transport/grpc/grpc-link.js';
import { socketPathOf } from '../transport/grpc/rpc-error.js';
import type { ProcessSettings } from './device-process.js';

/** Interrupts come only for queues that were started with no interrupt eventfd. */
export type ComponentEvent = LinkEvent | { readonly type: 'interrupt'; readonly queue: number };

/** A device process. Disposing closes the connection, and stops the process if it was spawned. */
export interface DeviceHandle extends AsyncDisposable {
  /** `unix:PATH`, for `connectDevice` or any other gRPC client. */
  readonly address: string;
  readonly pid: number;
  readonly description: DeviceDescription;
  readonly client: VirtioDeviceClient;
  /** Completes when the handle is disposed, or after `disconnected`. */
  readonly events: Observable<ComponentEvent>;
  /** @internal */
  readonly link: DeviceLink;
}

async function handleFor(link: GrpcLink): Promise<DeviceHandle> {
  const { createSubject } = await import('./observables.js');
  const events = createSubject<ComponentEvent>();
  link.onInterrupt((queue) => events.next({ type: 'interrupt', queue }));
  link.onEvent((event) => {
    events.next(event);
    if (event.type === 'disconnected') events.complete();
  });
  return {
    address: link.address,
    pid: link.pid,
    description: link.description,
    client: link.client,
    events: events.asObservable(),
    link,
    async [Symbol.asyncDispose]() {
      await link[Symbol.asyncDispose]();
      events.complete();
    },
  };
}

/** Starts a built-in device, or a module, in its own process. Resolves once it answers. */
export async function spawnDevice(
  nameOrModule: string,
  options: object = {},
  settings: ProcessSettings = {},
): Promise<DeviceHandle> {
  const { launchDevice } = await import('./launch-device.js');
  return handleFor(await launchDevice(nameOrModule, options, settings));
}

/** Connects to a device that is listening at `unix:PATH`. */
export async function connectDevice(address: string): Promise<DeviceHandle> {
  const { GrpcLink } = await import('../transport/grpc/grpc-link.js');
  return handleFor(await GrpcLink.connect(socketPathOf(address)));
}
