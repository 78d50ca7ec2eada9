// The devices that are, or that change, a guest's memory.
import { statSync } from 'node:fs';
import { BelltrapError, codeOf, reasonOf, UsageError } from '../../base/errors.js';
import { alignUp, formatSize, GiB, hex, MiB } from '../../base/size.js';
import { PAGE_SIZE } from '../../memory/memory-region.js';
import { firstFreeAddress, LARGEST_MEMORY_BLOCK } from '../arch/x86/layout.js';
import type { BusRange } from '../bus/bus.js';
import type { VmConfig } from './schema.js';

/** Linux maps persistent memory, and plugs virtio-mem's blocks, in huge pages. */
const HUGE_PAGE = 2 * MiB;
/** It adds memory in sections of this size. */
export const SECTION = 128 * MiB;

/** Guest addresses that the monitor maps for a device, and leaves out of the memory map. */
export interface DeviceWindow extends BusRange {
  readonly file: {
    readonly path: string;
    /** `private` keeps writes from the file. For `temporary`, the path is a folder to make it in. */
    readonly mode: 'shared' | 'private' | 'temporary';
  };
}

type Pmem = NonNullable<VmConfig['pmem']>[number];

type Memory = VmConfig['memory'];
/** The whole of the memory, or a zone of it. */
export type Resizable = Pick<Memory, 'size' | 'hotplug_size' | 'hotplugged_size'>;

/** Where the memory that is added to a guest, or to one of its zones, goes. */
export interface HotplugArea {
  /** Its part of the config. */
  readonly owner: Resizable;
  readonly window: BusRange;
  /** The ID of its virtio-mem device. With none, ACPI plugs modules into it. */
  readonly deviceId: string | undefined;
}

/** The memory that the guest boots with. */
export function bootMemory({ size, zones = [] }: Pick<Memory, 'size' | 'zones'>): number {
  return zones.reduce((sum, zone) => sum + zone.size, size);
}

/** In order of address. */
export function hotplugAreas(memory: Memory): HotplugArea[] {
  const zones = (memory.zones ?? []).map((zone) => [zone, `__mem_${zone.id}`] as const);
  const whole = [memory, memory.hotplug_method === 'VirtioMem' ? '__mem' : undefined] as const;
  let base = firstFreeAddress(bootMemory(memory));
  return [whole, ...zones].flatMap(([owner, deviceId]) => {
    if (!owner.hotplug_size) return [];
    const window = { base, size: owner.hotplug_size };
    base = alignUp(base + window.size, LARGEST_MEMORY_BLOCK);
    return [{ owner, window, deviceId }];
  });
}

/** A pmem file's size, and how it is to be mapped. */
function inspect({ file: path, size: given, discard_writes }: Pmem): Omit<DeviceWindow, 'base'> {
  let stats;
  try {
    stats = statSync(path);
  } catch (cause) {
    const message = `cannot open ${path}: ${reasonOf(cause)}`;
    throw new BelltrapError(codeOf(cause) ?? 'EIO', message, { cause });
  }
  const refuse = (why: string): UsageError => new UsageError(`the pmem file ${path} ${why}`);
  if (!stats.isFile() && !stats.isBlockDevice() && !stats.isDirectory()) {
    throw refuse('is no file, block device or folder');
  }
  if (given === undefined && !stats.isFile()) throw refuse('has no size of its own: give size=');
  const size = given ?? stats.size;
  if (size === 0 || size % HUGE_PAGE !== 0) {
    throw refuse(`would have ${size} bytes: make that a multiple of ${formatSize(HUGE_PAGE)}`);
  }
  if (stats.isFile() && size > stats.size) throw refuse(`has only ${stats.size} bytes: give less`);
  const mode = stats.isDirectory() ? 'temporary' : discard_writes ? 'private' : 'shared';
  return { size, file: { path, mode } };
}

/**
 * The window of each pmem device. One with no address is given the lowest that is free, in `config`
 * too, so that it stays there when others come and go.
 */
export function pmemWindows(config: VmConfig): Map<Pmem, DeviceWindow> {
  const { memory, pmem: all = [] } = config;
  const last = hotplugAreas(memory).at(-1)?.window;
  const below = {
    base: 0,
    size: last ? last.base + last.size : firstFreeAddress(bootMemory(memory)),
  };
  const windows = new Map<Pmem, DeviceWindow>();
  const inTheWay = (base: number, size: number): BusRange | undefined =>
    [below, ...windows.values()].find((at) => at.base < base + size && base < at.base + at.size);
  const placed = all.filter(({ address }) => address !== undefined);
  for (const pmem of new Set([...placed, ...all])) {
    const window = inspect(pmem);
    let base = pmem.address ?? 0;
    for (let other; pmem.address === undefined && (other = inTheWay(base, window.size));) {
      base = alignUp(other.base + other.size, GiB);
    }
    if (base % HUGE_PAGE !== 0 || inTheWay(base, window.size)) {
      throw new UsageError(`${pmem.file} cannot be mapped at ${hex(base)}: leave its address out`);
    }
    pmem.address = base;
    windows.set(pmem, { ...window, base });
  }
  return windows;
}

function checkZones({ size, zones = [], hotplug_size, hotplug_method }: Memory): void {
  if (zones.length > 0 && (size > 0 || hotplug_size)) {
    throw new UsageError('with zones, memory has no size or hotplug_size of its own: give size=0');
  }
  zones.forEach((zone, i) => {
    if (zones.findIndex(({ id }) => id === zone.id) < i) {
      throw new BelltrapError('DUPLICATE_ID', `two zones have the id ${zone.id}: change one`);
    }
    if (zone.hotplug_size && hotplug_method !== 'VirtioMem') {
      throw new UsageError(`zone ${zone.id} has a hotplug_size: give hotplug_method=virtio-mem`);
    }
  });
}

function checkResizable(name: string, part: Resizable, step: number): void {
  const { size, hotplug_size: most = 0, hotplugged_size: plugged = 0 } = part;
  if (size === 0 || size % PAGE_SIZE !== 0) {
    throw new UsageError(
      `${name}.size, ${size} bytes, is not one or more whole pages: write it like 512M`,
    );
  }
  if (most % SECTION !== 0) {
    throw new UsageError(`${name}.hotplug_size must be a multiple of ${formatSize(SECTION)}`);
  }
  if (plugged > most || plugged % step !== 0) {
    const rule = `a multiple of ${formatSize(step)}, up to the hotplug_size of ${formatSize(most)}`;
    throw new UsageError(`${name}.hotplugged_size must be ${rule}, not ${formatSize(plugged)}`);
  }
}

/** Checks the sizes of the memory, its zones and the balloon, at boot and when one is resized. */
export function checkMemorySizes({ memory, balloon }: Pick<VmConfig, 'memory' | 'balloon'>): void {
  const { zones = [] } = memory;
  const step = memory.hotplug_method === 'VirtioMem' ? HUGE_PAGE : SECTION;
  checkZones(memory);
  if (zones.length === 0) checkResizable('memory', memory, step);
  zones.forEach((zone, i) => checkResizable(`memory.zones.${i}`, zone, step));
  const parts: Resizable[] = [memory, ...zones];
  const total = parts.reduce((sum, part) => sum + part.size + (part.hotplugged_size ?? 0), 0);
  if (balloon && balloon.size >= total) {
    throw new UsageError(`balloon.size would take all ${formatSize(total)} of memory: give less`);
  }
}
