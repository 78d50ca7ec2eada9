import { BelltrapError, codeOf, messageOf } from '../base/errors.js';
import { log } from '../base/log.js';
import type { DeviceLink } from '../transport/device-link.js';
import type { DeviceSpec } from './config/device-table.js';
import type { MachineListener } from './machine.js';
import { settleAll } from '../base/settle-all.js';
import { startSupervised } from './supervised-device.js';
import { MAX_CONFIG_SIZE } from './virtio/virtio-host.js';

/** A device process, and what it was started from. */
export interface RunningDevice extends DeviceSpec {
  readonly link: DeviceLink;
}

interface Stoppable {
  readonly link: AsyncDisposable;
}

/** Does something to all at once. An error comes only when all are done, and names its device. */
export function forEachDevice<Device extends RunningDevice, T>(
  devices: readonly Device[],
  work: (device: Device, index: number) => Promise<T>,
): Promise<T[]> {
  const named = async (device: Device, index: number): Promise<T> => {
    try {
      return await work(device, index);
    } catch (cause) {
      const message = `${device.id}: ${messageOf(cause)}`;
      throw new BelltrapError(codeOf(cause) ?? 'DEVICE_FAILED', message, { cause });
    }
  };
  return settleAll(devices.map(named));
}

/** Ends device processes, all at once. A failure is logged, and the others still end. */
export async function stopDevices(devices: readonly Stoppable[]): Promise<void> {
  const stop = async ({ link }: Stoppable): Promise<void> => link[Symbol.asyncDispose]();
  await Promise.all(devices.map((each) => stop(each).catch((error: unknown) => log.error(error))));
}

async function startDevice(spec: DeviceSpec, listener: MachineListener): Promise<RunningDevice> {
  if (spec.backEnd) {
    const { VhostUserLink } = await import('../transport/vhost-user/front-end/vhost-user-link.js');
    return { ...spec, link: await VhostUserLink.connect(spec.backEnd, { id: spec.id }) };
  }
  const link = await startSupervised(spec, listener);
  const { configSize } = link.description;
  if (configSize <= MAX_CONFIG_SIZE) return { ...spec, link };
  await link[Symbol.asyncDispose]();
  const cause = `${spec.id} has ${configSize} bytes of config space`;
  const remedy = `keep within ${MAX_CONFIG_SIZE}`;
  throw new BelltrapError('DEVICE_TOO_LARGE', `${cause}: ${remedy}`);
}

/** Starts every device's process at once. If one fails, none is left running. */
export function startDevices(
  specs: readonly DeviceSpec[],
  listener: MachineListener,
): Promise<RunningDevice[]> {
  return startEach(specs, (spec) => startDevice(spec, listener));
}

/** `startDevices`, for a hypervisor that has its own way of starting one. */
export async function startEach<Started extends Stoppable>(
  specs: readonly DeviceSpec[],
  start: (spec: DeviceSpec) => Promise<Started>,
): Promise<Started[]> {
  const results = await Promise.allSettled(specs.map(start));
  const started = results.flatMap((result) =>
    result.status === 'fulfilled' ? [result.value] : [],
  );
  const failure = results.find((result) => result.status === 'rejected');
  if (!failure) return started;
  await stopDevices(started);
  throw failure.reason;
}
