// What commands take, besides the parts of a VM's config. The names are Cloud Hypervisor's.
import * as v from 'valibot';
import {
  absent,
  choice,
  group,
  hint,
  integer,
  listOf,
  path,
  size,
  toggle,
} from '../config/fields.js';

const U32_MAX = 0xffffffff;

export const ResizeSchema = group({
  desired_vcpus: v.optional(integer(1, U32_MAX)),
  desired_ram: v.optional(size()),
  desired_balloon: v.optional(size()),
});

export const ResizeZoneSchema = group({ id: path(), desired_ram: size() });

export const ResizeDiskSchema = group({ id: path(), desired_size: size() });

export const RemoveDeviceSchema = group({ id: path() });

/** With `module`, the new process runs that code instead. */
export const RestartDeviceSchema = group({ id: path(), module: v.optional(path()) });

export const SnapshotSchema = group({ destination_url: path() });

export const CoredumpSchema = group({ destination_url: path() });

/** What a VM that is restored or received is to use in place of what its config names. */
const OVERRIDES = {
  /** Ours: by device ID, its image, file, folder, socket, TAP or module. */
  paths: listOf(group({ id: path(), path: path() })),
  net_fds: listOf(
    group({ id: path(), num_fds: integer(1, 127), fds: listOf(integer(3, 2 ** 20)) }),
  ),
};

export const RestoreSchema = group({
  source_url: path(),
  prefault: toggle(false),
  memory_restore_mode: v.optional(choice('Copy'), 'Copy'),
  resume: toggle(false),
  zone_updates: hint(),
  vfio_fds: absent(),
  iommufd_fd: absent(),
  ...OVERRIDES,
});

export const SendMigrationSchema = group({
  destination_url: path(),
  local: toggle(false),
  preserve_source: toggle(false),
  downtime_ms: v.optional(integer(1, U32_MAX), 300),
  timeout_s: v.optional(integer(1, U32_MAX), 3600),
  timeout_strategy: v.optional(choice('Cancel', 'Ignore'), 'Cancel'),
  connections: v.optional(integer(1, 128), 1),
  tls_dir: v.optional(path()),
  memory_mode: v.optional(choice('Precopy'), 'Precopy'),
});

export const ReceiveMigrationSchema = group({
  receiver_url: path(),
  tls_dir: v.optional(path()),
  memory_mode: v.optional(choice('Precopy'), 'Precopy'),
  zone_updates: hint(),
  vfio_fds: absent(),
  iommufd_fd: absent(),
  ...OVERRIDES,
});

/** For a kind of device that Belltrap does not have. */
export const LaterDeviceSchema = group({});
