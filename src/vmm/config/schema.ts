// A VM's config, with Cloud Hypervisor's JSON names and defaults. Every front end shares it.
import * as v from 'valibot';
import { MiB } from '../../base/size.js';
import { MAX_QUEUE_SIZE } from '../../queue/layout.js';
import { FsConfig, MAX_CONFIG_SIZE } from '../../transport/vhost-user/front-end/profiles.js';
import { PCI_SLOTS } from '../pci/pci-bus.js';
import { MAX_QUEUES } from '../../device/device-types.js';
import {
  absent,
  choice,
  group,
  hint,
  integer,
  lacking,
  lackingToggle,
  listOf,
  path,
  size,
  text,
  toggle,
} from './fields.js';
import { RateLimiterSchema, RateLimitGroupSchema } from './rate-limits.js';

/** APIC IDs have eight bits, and 255 is the broadcast. */
const MAX_VCPUS = 254;

/** What every virtio device takes. */
const PCI = {
  id: v.optional(path()),
  pci_segment: lacking(integer(0, 0xffff), 0),
  pci_device_id: v.optional(integer(1, PCI_SLOTS - 1)),
  iommu: v.optional(lackingToggle().wrapped),
  rate_limiter_config: v.optional(RateLimiterSchema),
  rate_limit_group: v.optional(path()),
};

export const PayloadSchema = group({
  firmware: v.optional(path()),
  kernel: v.optional(path()),
  cmdline: v.optional(text()),
  initramfs: v.optional(path()),
  igvm: absent(),
  host_data: absent(),
  fw_cfg_config: absent(),
});

export const CpusSchema = group({
  boot_vcpus: integer(1, MAX_VCPUS),
  max_vcpus: integer(1, MAX_VCPUS),
  topology: absent(),
  kvm_hyperv: lackingToggle(),
  max_phys_bits: v.optional(integer(32, 52), 46),
  affinity: hint(),
  features: v.optional(group({ amx: lackingToggle() }), {}),
  nested: toggle(true),
  core_scheduling: v.optional(choice('Vm', 'Vcpu', 'Off'), 'Vm'),
  profile: v.optional(choice('Host'), 'Host'),
});

/** A part of the guest's memory that can be resized by itself. */
export const MemoryZoneSchema = group({
  id: path(),
  size: size(),
  file: absent(),
  shared: toggle(false),
  hugepages: lackingToggle(),
  hugepage_size: absent(),
  host_numa_node: absent(),
  hotplug_size: v.optional(size()),
  hotplugged_size: v.optional(size()),
  prefault: toggle(false),
  reserve: toggle(false),
  mergeable: toggle(false),
});

export const MemorySchema = group({
  size: size(),
  mergeable: toggle(false),
  hotplug_method: v.optional(choice('Acpi', 'VirtioMem'), 'Acpi'),
  hotplug_size: v.optional(size()),
  hotplugged_size: v.optional(size()),
  shared: toggle(false),
  hugepages: lackingToggle(),
  hugepage_size: absent(),
  prefault: toggle(false),
  reserve: toggle(false),
  thp: toggle(true),
  zones: listOf(MemoryZoneSchema),
});

export const DiskSchema = group({
  ...PCI,
  path: v.optional(path()),
  readonly: toggle(false),
  direct: toggle(false),
  num_queues: v.optional(integer(1, MAX_QUEUES), 1),
  queue_size: v.optional(integer(1, MAX_QUEUE_SIZE), 128),
  vhost_user: toggle(false),
  vhost_socket: v.optional(path()),
  serial: v.optional(text()),
  queue_affinity: hint(),
  backing_files: toggle(false),
  ephemeral: toggle(false),
  sparse: toggle(true),
  image_type: v.optional(
    choice('Raw', 'Qcow2', 'FixedVhd', 'Vhdx', 'FlatVmdk', 'Unknown'),
    'Unknown',
  ),
  lock_granularity: v.optional(choice('ByteRange', 'Full'), 'ByteRange'),
  disable_io_uring: toggle(false),
  disable_aio: toggle(false),
});

const queueSize = (): v.GenericSchema<number> =>
  v.pipe(
    integer(1, MAX_QUEUE_SIZE),
    v.check((slots) => (slots & (slots - 1)) === 0, 'must be a power of two'),
  );
const macAddress = (): v.GenericSchema<string> =>
  v.pipe(text(), v.regex(/^[\da-f]{2}(:[\da-f]{2}){5}$/i, 'must be like 12:34:56:78:90:ab'));

const ipAddress = (): v.GenericSchema<string> => v.pipe(text(), v.ip('must be like 192.168.249.1'));

export const NetSchema = group({
  ...PCI,
  tap: v.optional(path()),
  ip: v.optional(ipAddress()),
  mask: v.optional(ipAddress()),
  mac: v.optional(macAddress()),
  host_mac: v.optional(macAddress()),
  mtu: v.optional(integer(68, 0xffff)),
  num_queues: v.optional(integer(2, MAX_QUEUES - 2), 2),
  queue_size: v.optional(queueSize(), 256),
  vhost_user: toggle(false),
  vhost_socket: v.optional(path()),
  vhost_mode: v.optional(choice('Client', 'Server'), 'Client'),
  fds: listOf(integer(3, 2 ** 20)),
  stream: v.optional(path()),
  user: v.optional(toggle(false).wrapped),
  offload_tso: toggle(true),
  offload_ufo: toggle(true),
  offload_csum: toggle(true),
});

/** CIDs 0 to 2 and 2^32 - 1 are reserved. */
export const VsockSchema = group({ ...PCI, cid: integer(3, 2 ** 32 - 2), socket: path() });

const TAG_BYTES = FsConfig.fields.tag.size;
/** Ours, for a folder that we serve. They have the device's names, and its defaults. */
export const FOLDER_OPTIONS = {
  readonly: v.optional(toggle(false).wrapped),
  cache: v.optional(choice('Auto', 'Always', 'Never')),
  uid: v.optional(integer(0, 2 ** 32 - 2)),
  gid: v.optional(integer(0, 2 ** 32 - 2)),
  xattr: v.optional(toggle(false).wrapped),
  setuid: v.optional(toggle(false).wrapped),
};
export const FsSchema = group({
  ...PCI,
  tag: v.pipe(path(), v.maxBytes(TAG_BYTES, `must be at most ${TAG_BYTES} bytes long`)),
  socket: v.optional(path()),
  path: v.optional(path()),
  memory: v.optional(size()),
  ...FOLDER_OPTIONS,
  num_queues: v.optional(integer(1, MAX_QUEUES - 1), 1),
  queue_size: v.optional(queueSize(), 1024),
});

const QUEUE_LIST = `must be a list of 1 to ${MAX_QUEUES} sizes`;
export const GenericVhostUserSchema = group({
  ...PCI,
  socket: path(),
  device_type: integer(1, 0xffff),
  queue_sizes: v.pipe(
    v.array(queueSize(), QUEUE_LIST),
    v.nonEmpty(QUEUE_LIST),
    v.maxLength(MAX_QUEUES, QUEUE_LIST),
  ),
  config_size: v.optional(integer(0, MAX_CONFIG_SIZE)),
});

export const BalloonSchema = group({
  ...PCI,
  size: size(),
  deflate_on_oom: toggle(false),
  free_page_reporting: toggle(false),
});

export const PmemSchema = group({
  ...PCI,
  file: path(),
  size: v.optional(size()),
  discard_writes: toggle(false),
  /** Ours: where the guest finds it. Booting fills it in. */
  address: v.optional(size()),
});

export const DEFAULT_ENTROPY = '/dev/urandom';
export const RngSchema = group({ ...PCI, src: path() });

export const SerialSchema = group({
  mode: choice('Off', 'Pty', 'Tty', 'File', 'Socket', 'Null'),
  file: v.optional(path()),
  socket: v.optional(path()),
});
export const ConsoleSchema = group({ ...PCI, ...SerialSchema.entries });

/** A user's device: a module, and the options that it declares. */
export const ComponentSchema = group({
  ...PCI,
  module: path(),
  watch: v.optional(toggle(false).wrapped),
  options: v.optional(v.record(v.string(), v.unknown(), 'must be an object'), {}),
});

export const DEFAULT_MEMORY = 512 * MiB;

export const VmSchema = group({
  payload: v.optional(PayloadSchema),
  cpus: v.optional(CpusSchema, { boot_vcpus: 1, max_vcpus: 1 }),
  memory: v.optional(MemorySchema, { size: DEFAULT_MEMORY }),
  rng: v.optional(RngSchema, { src: DEFAULT_ENTROPY }),
  serial: v.optional(SerialSchema, { mode: 'Null' }),
  console: v.optional(ConsoleSchema, { mode: 'Tty' }),
  disks: listOf(DiskSchema),
  components: listOf(ComponentSchema),
  transport: v.optional(choice('Pci', 'Mmio'), 'Pci'),
  hypervisor: v.optional(choice('Auto', 'Kvm', 'Qemu'), 'Auto'),
  seccomp: v.optional(choice('True', 'False', 'Log', 'Errno')),
  debug_console: v.optional(group({ mode: lacking(text(), 'Off') })),
  net: listOf(NetSchema),
  fs: listOf(FsSchema),
  pmem: listOf(PmemSchema),
  vsock: v.optional(VsockSchema),
  balloon: v.optional(BalloonSchema),
  generic_vhost_user: listOf(GenericVhostUserSchema),
  devices: absent(),
  user_devices: absent(),
  vdpa: absent(),
  rate_limit_groups: listOf(RateLimitGroupSchema),
  numa: absent(),
  pci_segments: absent(),
  landlock_rules: absent(),
  rtc: absent(),
  platform: absent(),
  tpm: absent(),
  ivshmem: absent(),
  pvmemcontrol: absent(),
  gdb: v.optional(lackingToggle().wrapped),
  iommu: lackingToggle(),
  watchdog: lackingToggle(),
  pvpanic: lackingToggle(),
  landlock_enable: lackingToggle(),
});

/** A VM's config, with every default filled in. */
export type VmConfig = v.InferOutput<typeof VmSchema>;
/** A VM's config as a caller writes it. */
export type VmConfigInput = v.InferInput<typeof VmSchema>;
