import { UsageError } from '../../base/errors.js';
import { formatSize } from '../../base/size.js';
import { checkMemorySizes } from '../config/memory-devices.js';
import type { VmConfig } from '../config/schema.js';
import type { Machine, MachineDevice } from '../machine.js';

/** What `vm.resize` may ask of a guest's memory, in bytes. */
export interface MemoryResize {
  readonly desired_ram?: number | undefined;
  readonly desired_balloon?: number | undefined;
}

function linkTo(machine: Machine | undefined, device: string): MachineDevice['link'] | undefined {
  return machine?.devices.find(({ id }) => id === device)?.link;
}

/** Changes the config, and asks a running guest to follow it. Both sizes are checked first. */
export async function resizeMemory(
  config: VmConfig,
  machine: Machine | undefined,
  { desired_ram: ram, desired_balloon: size }: MemoryResize,
): Promise<void> {
  const memory = { ...config.memory };
  if (ram !== undefined && memory.hotplug_size) {
    if (ram < memory.size) {
      throw new UsageError(
        `desired_ram is below the ${formatSize(memory.size)} that boot: raise it`,
      );
    }
    memory.hotplugged_size = ram - memory.size;
  } else if (ram !== undefined && ram !== memory.size) {
    if (machine) throw new UsageError('desired_ram needs a VM that has a memory.hotplug_size');
    memory.size = ram;
  }
  if (size !== undefined && !config.balloon) {
    throw new UsageError('desired_balloon needs a VM that has a balloon');
  }
  const balloon = config.balloon && { ...config.balloon, size: size ?? config.balloon.size };
  checkMemorySizes({ memory, balloon });

  if (ram !== undefined) {
    await linkTo(machine, '__mem')?.command('resize', { size: memory.hotplugged_size });
    Object.assign(config.memory, memory);
  }
  if (size !== undefined) {
    await linkTo(machine, '__balloon')?.command('resize', { size });
    config.balloon!.size = size;
  }
}

/** What the guest has now. A device that does not answer is taken to be at the size it was given. */
export async function actualMemory(
  { memory, balloon }: VmConfig,
  machine?: Machine,
): Promise<number> {
  const counter = async (device: string, name: string): Promise<number | undefined> =>
    (
      await linkTo(machine, device)
        ?.counters()
        .catch(() => undefined)
    )?.[name];
  const [plugged = memory.hotplugged_size ?? 0, taken = (machine && balloon?.size) ?? 0] =
    await Promise.all([counter('__mem', 'plugged_bytes'), counter('__balloon', 'actual_bytes')]);
  // The guest says how large its balloon is.
  return Math.max(memory.size + plugged - taken, 0);
}
