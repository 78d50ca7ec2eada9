// vm.resize, vm.resize-zone and vm.resize-disk.
import { BelltrapError, UsageError } from '../../base/errors.js';
import { formatSize } from '../../base/size.js';
import { suggest } from '../../base/suggest.js';
import { checkMemorySizes, hotplugAreas, type Resizable } from '../config/memory-devices.js';
import type { VmConfig } from '../config/schema.js';
import type { CommandRequest } from './commands.js';
import { unknownDevice } from './hot-plug.js';
import type { LifeCycle } from './life-cycle.js';

type Sizes = Pick<VmConfig, 'cpus' | 'memory' | 'balloon'>;

function sizesOf({ cpus, memory, balloon }: VmConfig): Sizes {
  return structuredClone({ cpus, memory, ...(balloon && { balloon }) });
}

/** The size that each device is asked for, by its ID. */
function deviceSizes({ memory, balloon }: Sizes): Map<string, number> {
  const sizes = new Map(balloon && [['__balloon', balloon.size]]);
  for (const { deviceId, owner } of hotplugAreas(memory)) {
    if (deviceId) sizes.set(deviceId, owner.hotplugged_size ?? 0);
  }
  return sizes;
}

/** If one device refuses, those before it are told their old sizes again. */
async function tellDevices(vm: LifeCycle, before: Sizes, after: Sizes): Promise<void> {
  const [old, wanted] = [deviceSizes(before), deviceSizes(after)];
  const changed = vm.booted().devices.filter(({ id }) => old.get(id) !== wanted.get(id));
  for (const [done, { id, link }] of changed.entries()) {
    try {
      await link.command('resize', { size: wanted.get(id) });
    } catch (error) {
      const undo = changed.slice(0, done);
      await Promise.allSettled(
        undo.map((it) => it.link.command('resize', { size: old.get(it.id) })),
      );
      throw error;
    }
  }
}

/** Checks every new size, asks a guest to follow them, and puts them in the config. */
async function apply(
  vm: LifeCycle,
  sizes: Sizes,
  asked: { cpus?: boolean; ram?: boolean },
): Promise<void> {
  const [config, { hotPlug }] = [vm.created(), vm];
  checkMemorySizes(sizes);
  const modular = asked.ram && hotplugAreas(sizes.memory).some(({ deviceId }) => !deviceId);
  const changeModules = modular
    ? hotPlug?.planModules(sizes.memory.hotplugged_size ?? 0)
    : undefined;
  const changeCpus = asked.cpus ? hotPlug?.planCpus(sizes.cpus.boot_vcpus) : undefined;
  vm.hub.report('vm', 'resizing');
  if (vm.hasGuest) await tellDevices(vm, config, sizes);
  changeModules?.();
  await changeCpus?.();
  Object.assign(config, sizes);
  vm.hub.report('vm', 'resized');
}

/** With no guest and no room to plug into, it is the memory at boot that changes. */
function setRam(vm: LifeCycle, part: Resizable, name: string, ram: number): void {
  if (part.hotplug_size && ram >= part.size) {
    part.hotplugged_size = ram - part.size;
  } else if (part.hotplug_size) {
    throw new UsageError(`desired_ram is below the ${formatSize(part.size)} that boot: raise it`);
  } else if (vm.hasGuest && ram !== part.size) {
    throw new UsageError(`desired_ram needs a VM that has a ${name}.hotplug_size`);
  } else {
    part.size = ram;
  }
}

export async function resize(vm: LifeCycle, request: CommandRequest<'vm.resize'>): Promise<void> {
  const { desired_vcpus: count, desired_ram: ram, desired_balloon: size } = request;
  const sizes = sizesOf(vm.created());
  const { cpus, memory, balloon } = sizes;
  if (count !== undefined && count > cpus.max_vcpus) {
    throw new UsageError(
      `desired_vcpus is above the max_vcpus of ${cpus.max_vcpus}: ask for fewer`,
    );
  }
  cpus.boot_vcpus = count ?? cpus.boot_vcpus;
  if (ram !== undefined && memory.zones?.length) {
    throw new UsageError('desired_ram cannot say which zone is to change: use vm.resize-zone');
  }
  if (ram !== undefined) setRam(vm, memory, 'memory', ram);
  if (balloon) balloon.size = size ?? balloon.size;
  else if (size !== undefined)
    throw new UsageError('desired_balloon needs a VM that has a balloon');
  await apply(vm, sizes, { cpus: count !== undefined, ram: ram !== undefined });
}

export async function resizeZone(
  vm: LifeCycle,
  { id, desired_ram: ram }: CommandRequest<'vm.resize-zone'>,
): Promise<void> {
  const sizes = sizesOf(vm.created());
  const { zones = [] } = sizes.memory;
  const index = zones.findIndex((zone) => zone.id === id);
  if (index < 0) {
    const ids = zones.map((zone) => zone.id);
    const remedy = ids.length > 0 ? suggest(id, ids) : 'the VM has none';
    throw new BelltrapError('UNKNOWN_ZONE', `there is no memory zone ${id}: ${remedy}`);
  }
  setRam(vm, zones[index]!, `memory.zones.${index}`, ram);
  await apply(vm, sizes, {});
}

export async function resizeDisk(
  vm: LifeCycle,
  { id, desired_size: size }: CommandRequest<'vm.resize-disk'>,
): Promise<void> {
  const { devices } = vm.inState('Running', 'Paused');
  const { disks = [] } = vm.created();
  if (!disks.some((disk) => disk.id === id)) throw unknownDevice('disk', id, disks);
  await devices.find((device) => device.id === id)!.link.command('resize', { size });
}
