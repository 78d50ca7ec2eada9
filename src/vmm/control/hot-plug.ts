// vm.add-* and vm.remove-device.
import { UsageError } from '../../base/errors.js';
import { suggest } from '../../base/suggest.js';
import * as lists from '../config/device-lists.js';
import { listDevices } from '../config/device-table.js';
import type { VmConfig } from '../config/schema.js';
import { validateVmConfig } from '../config/validate.js';
import { CommandError } from '../errors.js';
import type { LifeCycle } from './life-cycle.js';

/** Adds a device to the config, and to the guest if there is one. */
export async function addDevice(
  vm: LifeCycle,
  kind: lists.DeviceKind,
  request: lists.DeviceEntry,
): Promise<{ id: string; bdf: string } | undefined> {
  const config = vm.created();
  if (kind === 'vsock' && config.vsock) {
    throw new UsageError('the VM has a vsock device, and takes only one: remove that first');
  }
  // Validation fills in IDs and addresses, so it is done on a copy.
  const [trial, entry] = [structuredClone(config), structuredClone(request)];
  lists.addEntry(trial, kind, entry);
  validateVmConfig(trial);
  const { hotPlug } = vm;
  if (!hotPlug) {
    Object.assign(config, trial);
    return undefined;
  }
  const spec = listDevices(trial).find(({ id }) => id === entry.id)!;
  const { id, bdf } = await hotPlug.addDevice(spec, entry.pci_device_id);
  lists.addEntry(config, kind, entry);
  return { id, bdf };
}

/** The error for an ID that none of `entries` has. */
export function unknownDevice(
  what: string,
  id: string,
  entries: readonly lists.DeviceEntry[],
): CommandError {
  const ids = entries.flatMap((entry) => entry.id ?? []);
  const remedy = ids.length > 0 ? suggest(id, ids) : 'the VM has none';
  return new CommandError('UNKNOWN_DEVICE', `there is no ${what} ${id}: ${remedy}`);
}

/** Before boot, a device may be meant by the ID that booting would give it. */
function named(config: VmConfig, id: string): VmConfig {
  const copy = structuredClone(config);
  const ids = lists.entriesOf(copy).map((entry) => entry.id);
  if (!ids.includes(id) && ids.includes(undefined)) listDevices(copy);
  return copy;
}

/** Takes a device out of the config: at once, or when the guest has ejected it. */
export function removeDevice(vm: LifeCycle, id: string): void {
  const config = vm.created();
  const copy = named(config, id);
  const entries = lists.entriesOf(copy);
  if (!entries.some((entry) => entry.id === id)) {
    if (!vm.machine?.devices.some((device) => device.id === id)) {
      throw unknownDevice('removable device', id, entries);
    }
    throw new CommandError('UNSUPPORTED', `${id} is part of the machine, and cannot be removed`);
  }
  if (vm.hotPlug) vm.hotPlug.removeDevice(id);
  else lists.removeEntry(Object.assign(config, copy), id);
}
