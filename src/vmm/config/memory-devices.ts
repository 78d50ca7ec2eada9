// The devices that are, or that change, a guest's memory.
import { statSync } from 'node:fs';
import { BelltrapError, codeOf, reasonOf, UsageError } from '../../base/errors.js';
import { alignUp, formatSize, GiB, hex, MiB } from '../../base/size.js';
import { firstFreeAddress } from '../arch/x86/layout.js';
import type { BusRange } from '../bus/bus.js';
import type { VmConfig } from './schema.js';

/** Linux maps persistent memory, and plugs virtio-mem's blocks, in huge pages. */
const HUGE_PAGE = 2 * MiB;
/** It adds memory in sections of this size. */
const SECTION = 128 * MiB;

/** Guest addresses that the monitor maps for a device, and leaves out of the memory map. */
export interface DeviceWindow extends BusRange {
  /** Without one, the window is RAM, and every device process can reach it. */
  readonly file?: {
    readonly path: string;
    /** `private` keeps writes from the file. For `temporary`, the path is a folder to make it in. */
    readonly mode: 'shared' | 'private' | 'temporary';
  };
}

type Pmem = NonNullable<VmConfig['pmem']>[number];

/** Where memory that is added after boot goes, if any can be. */
export function hotplugWindow({ memory }: VmConfig): DeviceWindow | undefined {
  if (!memory.hotplug_size) return undefined;
  return { base: firstFreeAddress(memory.size), size: memory.hotplug_size };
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
  const below = { base: 0, size: firstFreeAddress(memory.size) + (memory.hotplug_size ?? 0) };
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

/** Checks the sizes of the balloon and of virtio-mem, at boot and when either is resized. */
export function checkMemorySizes({ memory, balloon }: Pick<VmConfig, 'memory' | 'balloon'>): void {
  const { hotplug_size: most = 0, hotplugged_size: plugged = 0 } = memory;
  if (most > 0 && memory.hotplug_method !== 'VirtioMem') {
    throw new UsageError(
      'memory hot-plug by ACPI is not supported: give hotplug_method=virtio-mem',
    );
  }
  if (most % SECTION !== 0) {
    throw new UsageError(`memory.hotplug_size must be a multiple of ${formatSize(SECTION)}`);
  }
  if (plugged > most || plugged % HUGE_PAGE !== 0) {
    const rule = `a multiple of ${formatSize(HUGE_PAGE)}, up to the hotplug_size of ${formatSize(most)}`;
    throw new UsageError(`memory.hotplugged_size must be ${rule}, not ${formatSize(plugged)}`);
  }
  const total = memory.size + plugged;
  if (balloon && balloon.size >= total) {
    throw new UsageError(`balloon.size would take all ${formatSize(total)} of memory: give less`);
  }
}
