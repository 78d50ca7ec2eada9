import type { VmConfig } from '../config/schema.js';
import type { Machine } from '../machine.js';
import type { DeviceNode, VmCounters, VmInfo, VmState } from './responses.js';
import { actualMemory } from './resize-memory.js';

/** A copy, which the caller may change. */
export async function describeVm(
  original: VmConfig,
  state: VmState,
  machine?: Machine,
): Promise<VmInfo> {
  const config = structuredClone(original);
  const info = { config, state, memory_actual_size: await actualMemory(config, machine) };
  if (!machine) return info;
  const consoleLink = machine.devices.find(({ id }) => id === config.console.id)?.link;
  if (config.serial.mode === 'Pty') config.serial.file = machine.serialPty;
  if (config.console.mode === 'Pty') config.console.file = consoleLink?.description.info.pty;
  const nodes = machine.devices.map(({ id, link, bdf }): [string, DeviceNode] => [
    id,
    { id, resources: [], parent: null, children: [], pci_bdf: bdf ?? null, pid: link.pid },
  ]);
  return { ...info, device_tree: Object.fromEntries(nodes) };
}

export async function collectCounters({ devices }: Machine): Promise<VmCounters> {
  const all = devices.map(async ({ id, link }) => [id, await link.counters()] as const);
  return Object.fromEntries(await Promise.all(all));
}
