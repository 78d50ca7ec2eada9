// The devices of a VM on QEMU: the same processes as on KVM, reached over vhost-user.
import { existsSync } from 'node:fs';
import { BelltrapError } from '../../base/errors.js';
import { DeviceError } from '../../device/errors.js';
import type { VhostUserTarget } from '../../transport/vhost-user/front-end/vhost-user-link.js';
import type { DeviceSpec } from '../config/device-table.js';
import type { MachineDevice, MachineListener } from '../machine.js';
import { startSupervised } from '../supervised-device.js';
import type { SocketDevice } from './devices.js';

export interface QemuDevice extends SocketDevice {
  readonly link: MachineDevice['link'] & AsyncDisposable;
}

/** Stands for a device that is QEMU's own or someone else's, and so tells us nothing. */
export function foreignLink(type: number, info: Record<string, string> = {}): QemuDevice['link'] {
  return {
    pid: undefined,
    description: { type, features: 0n, queues: [], configSize: 0, info },
    counters: () => Promise.resolve({}),
    command: (name) =>
      Promise.reject(new DeviceError('NO_SUCH_COMMAND', `under QEMU it has no command ${name}`)),
    [Symbol.asyncDispose]: () => Promise.resolve(),
  };
}

function foreignDevice({ id, slot }: DeviceSpec, target: VhostUserTarget): QemuDevice {
  const { socket, mode = 'client', profile } = target;
  const { type, queueSizes } = profile;
  // QEMU would wait for it for ever.
  if (mode === 'client' && !existsSync(socket)) {
    throw new BelltrapError('ENOENT', `${id} cannot use ${socket}: start its back end first`);
  }
  const config = typeof profile.config === 'number' ? new Uint8Array() : profile.config;
  return { id, slot, socket, mode, type, queueSizes, config, link: foreignLink(type) };
}

/** QEMU drives the process. Its gRPC service stays ours, for counters and commands. */
export async function startQemuDevice(
  spec: DeviceSpec,
  listener: MachineListener,
): Promise<QemuDevice> {
  if (spec.backEnd) return foreignDevice(spec, spec.backEnd);
  const { id, slot } = spec;
  const link = await startSupervised(spec, listener, { vhostUser: true });
  try {
    const { type, queues, configSize } = link.description;
    const config = await link.readConfig(0, configSize);
    const [socket, queueSizes] = [link.vhostUserPath!, queues.map((each) => each.maxSize)];
    return { id, slot, socket, mode: 'client', type, queueSizes, config, link };
  } catch (error) {
    await link[Symbol.asyncDispose]();
    throw error;
  }
}
