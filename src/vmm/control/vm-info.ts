import { bootMemory, hotplugAreas } from '../config/memory-devices.js';
import type { VmConfig } from '../config/schema.js';
import type { Machine } from '../machine.js';
import type { DeviceNode, VmCounters, VmInfo, VmState } from './responses.js';

/** What the guest has now. A device that does not answer is taken to be at the size it was given. */
async function actualMemory({ memory, balloon }: VmConfig, machine?: Machine): Promise<number> {
  const counter = async (device: string, name: string): Promise<number | undefined> => {
    const link = machine?.devices.find(({ id }) => id === device)?.link;
    return (await link?.counters().catch(() => undefined))?.[name];
  };
  const plugged = hotplugAreas(memory).map(async ({ owner, deviceId }) => {
    const bytes = deviceId
      ? await counter(deviceId, 'plugged_bytes')
      : machine?.hotPlug?.moduleBytes;
    return bytes ?? owner.hotplugged_size ?? 0;
  });
  const [taken = (machine && balloon?.size) ?? 0, ...added] = await Promise.all([
    counter('__balloon', 'actual_bytes'),
    ...plugged,
  ]);
  // The guest says how large its balloon is.
  return Math.max(added.reduce((sum, bytes) => sum + bytes, bootMemory(memory)) - taken, 0);
}

/** Cloud Hypervisor's clients look for the memory that ACPI has added in `size`. */
function foldModules({ memory }: VmConfig): void {
  if (memory.hotplug_method !== 'Acpi') return;
  memory.size += memory.hotplugged_size ?? 0;
  delete memory.hotplugged_size;
}

/** A copy, which the caller may change. */
export async function describeVm(
  original: VmConfig,
  state: VmState,
  machine?: Machine,
): Promise<VmInfo> {
  const config = structuredClone(original);
  const info = { config, state, memory_actual_size: await actualMemory(config, machine) };
  foldModules(config);
  if (!machine) return info;
  const consoleLink = machine.devices.find(({ id }) => id === config.console.id)?.link;
  if (config.serial.mode === 'Pty') config.serial.file = machine.serialPty;
  if (config.console.mode === 'Pty') config.console.file = consoleLink?.description.info.pty;
  const nodes = machine.devices.map(({ id, link, bdf }): [string, DeviceNode] => [
    id,
    {
      id,
      resources: [],
      parent: null,
      children: [],
      pci_bdf: bdf ?? null,
      pid: link.pid,
      grpc_address: link.address,
    },
  ]);
  return { ...info, device_tree: Object.fromEntries(nodes) };
}

export async function collectCounters({ devices }: Machine): Promise<VmCounters> {
  const all = devices.map(async ({ id, link }) => [id, await link.counters()] as const);
  return Object.fromEntries(await Promise.all(all));
}
