import { resolve } from 'node:path';
import { suggest } from '../../base/suggest.js';
import { CommandError } from '../errors.js';
import type { Handler } from './handlers.js';

/** Replaces a device's process under the running guest. If this rejects, the old one goes on. */
export const restartDevice: Handler<'vm.restart-device'> = async (vm, { id, module }) => {
  const { devices } = vm.booted();
  const link = devices.find((device) => device.id === id)?.link;
  if (!link) {
    const ids = devices.map((device) => device.id);
    throw new CommandError('UNKNOWN_DEVICE', `there is no device ${id}: ${suggest(id, ids)}`);
  }
  if (!link.replace) {
    const message = `${id} is served by a program that the monitor did not start: restart that`;
    throw new CommandError('UNSUPPORTED', message);
  }
  await link.replace(module === undefined ? undefined : resolve(module));
  const component = vm.created().components?.find((each) => each.id === id);
  if (component && module !== undefined) component.module = module;
};
