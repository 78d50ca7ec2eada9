import { BelltrapError } from '../base/errors.js';
import { log } from '../base/log.js';
import { launchDevice } from '../component/launch-device.js';
import type { DeviceLink } from '../transport/device-link.js';
import type { DeviceSpec } from './config/device-table.js';
import { MAX_QUEUES } from './virtio/virtio-host.js';

/** A device process, and what it was started from. */
export interface RunningDevice extends DeviceSpec {
  readonly link: DeviceLink;
}

/** Ends device processes, all at once. A failure is logged, and the others still end. */
export async function stopDevices(devices: readonly RunningDevice[]): Promise<void> {
  const stop = async ({ link }: RunningDevice): Promise<void> => link[Symbol.asyncDispose]();
  await Promise.all(devices.map((each) => stop(each).catch((error: unknown) => log.error(error))));
}

async function startDevice(spec: DeviceSpec): Promise<RunningDevice> {
  const { id, device, options, stdio } = spec;
  const link = await launchDevice(device, options, { id, stdio });
  const { length } = link.description.queues;
  if (length <= MAX_QUEUES) return { ...spec, link };
  await link[Symbol.asyncDispose]();
  const message = `${id} has ${length} queues: the monitor takes at most ${MAX_QUEUES}`;
  throw new BelltrapError('TOO_MANY_QUEUES', message);
}

/** Starts every device's process at once. If one fails, none is left running. */
export async function startDevices(specs: readonly DeviceSpec[]): Promise<RunningDevice[]> {
  const results = await Promise.allSettled(specs.map(startDevice));
  const started = results.flatMap((result) => (result.status === 'fulfilled' ? result.value : []));
  const failure = results.find((result) => result.status === 'rejected');
  if (!failure) return started;
  await stopDevices(started);
  throw failure.reason;
}
