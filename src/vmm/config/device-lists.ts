// The parts of a config that devices can be added to and removed from.
import type { VmConfig } from './schema.js';

const LISTS = ['disks', 'net', 'fs', 'pmem', 'generic_vhost_user', 'components'] as const;

/** A list's name, or that of a device of which a VM has at most one. */
export type DeviceKind = (typeof LISTS)[number] | 'vsock';

/** What every device's part of the config has. */
export interface DeviceEntry {
  id?: string | undefined;
  pci_device_id?: number | undefined;
}

type Lists = Partial<Record<(typeof LISTS)[number], DeviceEntry[]>> & { vsock?: DeviceEntry };

/** The devices of one kind, or of every kind that can come and go. */
export function entriesOf(config: VmConfig, kind?: DeviceKind): DeviceEntry[] {
  const kinds = kind ? [kind] : ([...LISTS, 'vsock'] as const);
  return kinds.flatMap((each) => (config as Lists)[each] ?? []);
}

/** `entry` must have the shape that `kind` takes. */
export function addEntry(config: VmConfig, kind: DeviceKind, entry: DeviceEntry): void {
  const lists = config as Lists;
  if (kind === 'vsock') lists.vsock = entry;
  else (lists[kind] ??= []).push(entry);
}

export function removeEntry(config: VmConfig, id: string): void {
  const lists = config as Lists;
  if (lists.vsock?.id === id) delete lists.vsock;
  for (const kind of LISTS) lists[kind] &&= lists[kind].filter((entry) => entry.id !== id);
}
