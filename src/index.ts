// `belltrap`: all that a device needs. What is exported here stays for good.

// Errors, sizes and binary layouts.
export { BelltrapError, UsageError } from './base/errors.js';
export { type Field, field, LayoutError } from './base/field.js';
export { formatSize } from './base/size.js';
export { type Struct, struct, type StructInput, type StructValue } from './base/struct.js';

// Guest memory.
export { DeviceRange } from './memory/device-range.js';
export { MemoryError } from './memory/errors.js';
export { GuestMemory } from './memory/guest-memory.js';
export type { MemoryRegion, RegionConfig } from './memory/memory-region.js';
export { copyFromRanges, copyToRanges, sliceRanges, totalLength } from './memory/ranges.js';

// Queues and chains.
export { type Remaining } from './chain/chain-cursor.js';
export { ReadableChain } from './chain/readable-chain.js';
export {
  chainToReadable,
  chainToWritable,
  queueToReadable,
  queueToWritable,
} from './chain/stream-adapters.js';
export { WritableChain } from './chain/writable-chain.js';
export { AvailableRing } from './queue/available-ring.js';
export type { ChainHandler, ForEachOptions } from './queue/batch-server.js';
export { DescChainStream } from './queue/desc-chain-stream.js';
export { DescChain } from './queue/desc-chain.js';
export { type Descriptor, DescriptorTable } from './queue/descriptor-table.js';
export { ChainError, QueueError } from './queue/errors.js';
export { DescriptorFlag } from './queue/layout.js';
export type { QueueConfig, QueueState } from './queue/queue-state.js';
export { Queue } from './queue/queue.js';
export { UsedRing } from './queue/used-ring.js';

// Devices.
export type { DeviceAccess } from './device/access.js';
export { ConfigSpace } from './device/config-space.js';
export {
  defineDevice,
  type DeviceContext,
  type DeviceDefinition,
  type DeviceSpec,
} from './device/define-device.js';
export { DeviceBuilder, type StartInfo } from './device/device-builder.js';
export { DeviceType, RingFeature } from './device/device-types.js';
export { Device } from './device/device.js';
export { BufferedNotify, type DriverNotify } from './device/driver-notify.js';
export { DeviceError } from './device/errors.js';
export { GuestBellTrap } from './device/guest-bell-trap.js';
export { type Option, option } from './device/option.js';
export type {
  DecodedRequest,
  TracedBytes,
  TraceDecoder,
  TracedRequest,
} from './device/traced-request.js';

// Device processes and transports.
export {
  type ComponentEvent,
  connectDevice,
  type DeviceHandle,
  spawnDevice,
} from './component/device-handle.js';
export { RpcError } from './transport/grpc/rpc-error.js';
export {
  startVhostUser,
  type VhostUserDaemon,
  type VhostUserSettings,
} from './transport/vhost-user/daemon.js';

// The host's files and sockets, for a device's far side.
export { Condition } from './base/condition.js';
export { pathFromBytes, pathToBytes } from './base/path-bytes.js';
export { SerialExecutor } from './base/serial-executor.js';
export type { FolderFile } from './device/host/folder/folder-file.js';
export { HostFolder } from './device/host/folder/host-folder.js';
export type {
  FileChanges,
  FileStats,
  FolderEntry,
  FolderUsage,
  Timestamp,
} from './device/host/folder/types.js';
export { HostChannel } from './device/host/host-channel.js';
export { HostFile, type HostFileOptions } from './device/host/host-file.js';
export { HostListener } from './device/host/host-listener.js';
export { HostSocket } from './device/host/host-socket.js';
export { HostTap, type HostTapOptions, type TapOffloads } from './device/host/host-tap.js';
export { releaseMemory } from './device/host/release-memory.js';
export { openTemporaryFile } from './device/host/temporary-file.js';
export { type CharEnd, type CharEndConfig, openCharEnd } from './sys/char-end.js';
export { FdWatcher } from './sys/fd-watcher.js';
export type { WindowSize } from './sys/terminal.js';
