// Which process serves each device of a config. Nothing else in the monitor knows a device type.
import { resolve } from 'node:path';
import { BelltrapError, UsageError } from '../../base/errors.js';
import type { ConfinementSettings } from '../../component/confine/settings.js';
import type { RateLimit } from '../../device/rate-limiter.js';
import type { CharEndConfig } from '../../sys/char-end.js';
import type { VhostUserTarget } from '../../transport/vhost-user/front-end/vhost-user-link.js';
import { PCI_SLOTS } from '../pci/pci-bus.js';
import { diskBackEnd, fsBackEnd, genericBackEnd, netBackEnd } from './back-ends.js';
import { type DeviceWindow, hotplugAreas, pmemWindows } from './memory-devices.js';
import { netOptions } from './net-devices.js';
import { type RateLimited, rateLimitOf } from './rate-limits.js';
import { FOLDER_OPTIONS, type VmConfig } from './schema.js';

/** How to start a device's process. */
interface Launch {
  /** A built-in device's name, or a module's path. */
  readonly device: string;
  readonly options: Readonly<Record<string, unknown>>;
  readonly stdio?: 'inherit' | undefined;
  /** Descriptors of the monitor's that the process gets too. */
  readonly fds?: readonly number[] | undefined;
  readonly watch?: boolean | undefined;
  /** Someone else's vhost-user back end serves the device, and no process is started. */
  readonly backEnd?: VhostUserTarget;
  readonly window?: DeviceWindow;
}

/** One device of a VM. */
export interface DeviceSpec extends Launch, ConfinementSettings {
  readonly id: string;
  /** Its PCI slot, or its place among the virtio-mmio devices. From 1. */
  readonly slot: number;
  /** For a VM that arrives from another monitor: see `SupervisorSettings`. */
  readonly standby?: boolean;
  readonly kept?: ReadonlyMap<string, number> | undefined;
  readonly rateLimit?: RateLimit | undefined;
  /** The group with which it shares that limit. */
  readonly groupName?: string | undefined;
}

interface Placement extends RateLimited {
  id?: string | undefined;
  pci_device_id?: number | undefined;
}

interface Row {
  /** The device's own part of the config. */
  readonly entry: Placement;
  /** The ID of the only one, if it starts with `__`; else what comes before a number. */
  readonly name: string;
  readonly launch: Launch;
}

/** A denied call fails with an error here in any case, which is what `Errno` asks for. */
const SECCOMP = { True: true, Errno: true, False: false, Log: 'log' } as const;

const IMAGE_TYPES = {
  Raw: 'raw',
  Qcow2: 'qcow2',
  FixedVhd: 'vhd',
  Vhdx: 'vhdx',
  FlatVmdk: 'vmdk',
  Unknown: undefined,
};

/** The host's end of the serial port or of the console, which is not `Off`. */
export function charEndOf(config: VmConfig, name: 'serial' | 'console'): CharEndConfig {
  const { mode, file, socket } = config[name];
  // Two readers of one terminal would take each other's keys. The kernel's main console gets them.
  const main = config.payload?.cmdline?.match(/(?<=(?:^|\s)console=)\S+/g)?.at(-1);
  const shared = config.serial.mode === 'Tty' && config.console.mode === 'Tty';
  const input = !shared || name === (main?.startsWith('ttyS') ? 'serial' : 'console');
  return { mode: mode.toLowerCase() as CharEndConfig['mode'], file, socket, input };
}

function outside(backEnd: VhostUserTarget): Launch {
  return { device: 'vhost-user', options: {}, backEnd };
}

function launchFs(fs: NonNullable<VmConfig['fs']>[number]): Launch {
  const { tag, socket, path, memory, num_queues: numQueues, queue_size: queueSize } = fs;
  if ([socket, path, memory].filter((source) => source !== undefined).length !== 1) {
    throw new UsageError(`--fs tag=${tag} needs one source: give path=, memory= or socket=`);
  }
  const given = Object.entries(fs).filter(([key]) => key in FOLDER_OPTIONS);
  const options = { ...Object.fromEntries(given), tag, path, memory, numQueues, queueSize };
  if (socket === undefined) return { device: 'fs', options };
  // It could not be kept to from here, and a folder that only seems read-only would lose data.
  if (given[0]) throw new UsageError(`with socket=, ${given[0][0]}= is the back end's: remove it`);
  return outside(fsBackEnd(fs, socket));
}

function rows<Entry extends Placement>(
  entries: Entry | readonly Entry[] | undefined,
  name: string,
  launch: (entry: Entry) => Launch,
): Row[] {
  const all = [entries ?? []].flat() as Entry[];
  return all.map((entry) => ({ entry, name, launch: launch(entry) }));
}

/** In the order in which the guest finds them. */
function table(config: VmConfig): Row[] {
  const windows = pmemWindows(config);
  return [
    ...rows(config.console.mode === 'Off' ? [] : config.console, '__console', (console) => ({
      device: 'console',
      options: { ...charEndOf(config, 'console') },
      stdio: console.mode === 'Tty' ? 'inherit' : undefined,
    })),
    ...rows(config.disks, '_disk', (disk) => ({
      device: 'block',
      ...(disk.vhost_user && { backEnd: diskBackEnd(disk) }),
      options: {
        path: disk.path,
        readonly: disk.readonly,
        direct: disk.direct,
        numQueues: disk.num_queues,
        queueSize: disk.queue_size,
        serial: disk.serial,
        sparse: disk.sparse,
        lockGranularity: disk.lock_granularity,
        imageType: IMAGE_TYPES[disk.image_type],
        backingFiles: disk.backing_files,
        ephemeral: disk.ephemeral,
        ioUring: !disk.disable_io_uring,
      },
    })),
    ...rows(config.net, '_net', (net) =>
      net.vhost_user
        ? outside(netBackEnd(net))
        : { device: 'net', options: netOptions(net), fds: net.fds },
    ),
    ...rows(config.rng, '__rng', ({ src }) => ({ device: 'rng', options: { src } })),
    ...rows(config.fs, '_fs', launchFs),
    ...rows(config.generic_vhost_user, '_generic_vhost_user', (each) =>
      outside(genericBackEnd(each)),
    ),
    ...rows(config.pmem, '_pmem', (pmem) => {
      const window = windows.get(pmem)!;
      const file = window.file.mode === 'temporary' ? undefined : pmem.file;
      const place = { address: window.base, size: window.size };
      return {
        device: 'pmem',
        window,
        options: { file, ...place, discardWrites: pmem.discard_writes },
      };
    }),
    ...rows(config.vsock, '_vsock', ({ cid, socket }) => ({
      device: 'vsock',
      options: { cid, socket },
    })),
    ...rows(config.balloon, '__balloon', (balloon) => ({
      device: 'balloon',
      options: {
        size: balloon.size,
        deflateOnOom: balloon.deflate_on_oom,
        freePageReporting: balloon.free_page_reporting,
      },
    })),
    ...hotplugAreas(config.memory).flatMap(({ owner, window, deviceId }) =>
      rows(deviceId ? {} : [], deviceId ?? '', () => ({
        device: 'mem',
        options: { address: window.base, size: window.size, requestedSize: owner.hotplugged_size },
      })),
    ),
    ...rows(config.components, '_component', ({ module, options, watch }) => ({
      device: resolve(module),
      watch,
      options,
    })),
  ];
}

/** Takes the first free value of `candidate(0)`, `candidate(1)` and so on. */
function claim<T>(taken: Set<T | undefined>, candidate: (n: number) => T): T {
  let n = 0;
  while (taken.has(candidate(n))) n++;
  taken.add(candidate(n));
  return candidate(n);
}

function checkPlacements(all: readonly Row[]): void {
  if (all.length >= PCI_SLOTS) {
    throw new UsageError(`a VM takes ${PCI_SLOTS - 1} devices, not ${all.length}: remove some`);
  }
  for (const key of ['id', 'pci_device_id'] as const) {
    const given = all.flatMap(({ entry }) => entry[key] ?? []);
    const twice = given.find((value, i) => given.indexOf(value) !== i);
    if (twice === undefined) continue;
    throw new BelltrapError('DUPLICATE_ID', `two devices have the ${key} ${twice}: change one`);
  }
  const reserved = all.find(({ entry, name }) => entry.id?.startsWith('__') && entry.id !== name);
  if (reserved) throw new UsageError(`the id ${reserved.entry.id!} starts with __: choose another`);
}

/**
 * A config's devices. One with no ID is given one, in `config` too, so that it keeps it when others
 * come and go.
 */
export function listDevices(config: VmConfig): DeviceSpec[] {
  const all = table(config);
  checkPlacements(all);
  const ids = new Set(all.map(({ entry }) => entry.id));
  const slots = new Set(all.map(({ entry }) => entry.pci_device_id));
  return all.map(({ entry, name, launch }) => {
    entry.id ??= name.startsWith('__') ? name : claim(ids, (n) => `${name}${n}`);
    const given = Object.entries(launch.options).filter(([, value]) => value !== undefined);
    const slot = entry.pci_device_id ?? claim(slots, (n) => n + 1);
    const rateLimit = rateLimitOf(entry.id, entry, config.rate_limit_groups);
    if (rateLimit && launch.backEnd)
      throw new UsageError(`${entry.id} has a vhost-user back end: limit its rate there`);
    const process = {
      rateLimit,
      groupName: entry.rate_limit_group,
      seccomp: config.seccomp && SECCOMP[config.seccomp],
    };
    return { ...launch, ...process, options: Object.fromEntries(given), id: entry.id, slot };
  });
}
