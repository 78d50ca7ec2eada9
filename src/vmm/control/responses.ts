// What commands answer. These schemas give the types, the OpenAPI document and the gRPC messages.
import * as v from 'valibot';
import { choice, group, integer, size, text } from '../config/fields.js';
import { VmSchema } from '../config/schema.js';

const pid = (): v.GenericSchema<number> => integer(0, 0x7fffffff);

export const PingSchema = group({
  build_version: text(),
  version: text(),
  pid: pid(),
  features: v.array(text()),
});

export const DeviceNodeSchema = group({
  id: text(),
  resources: v.array(v.unknown()),
  parent: v.nullable(text()),
  children: v.array(text()),
  pci_bdf: v.nullable(text()),
  pid: v.optional(pid()),
  grpc_address: v.optional(v.string()),
});

export const InfoSchema = group({
  config: VmSchema,
  state: choice('Created', 'Running', 'Shutdown', 'Paused'),
  memory_actual_size: size(),
  device_tree: v.optional(v.record(text(), DeviceNodeSchema)),
});

export const CountersSchema = v.record(
  text(),
  v.record(text(), integer(0, Number.MAX_SAFE_INTEGER)),
);

export const PciDeviceInfoSchema = group({ id: text(), bdf: text() });

export const EventSchema = group({
  timestamp: group({ secs: size(), nanos: integer(0, 999_999_999) }),
  source: text(),
  event: text(),
  properties: v.nullable(v.record(text(), text())),
});

/** The answer to `vmm.ping`. */
export type VmmPing = v.InferOutput<typeof PingSchema>;
/** One device of a booted VM. `pid` is its process, if the monitor started it. */
export type DeviceNode = v.InferOutput<typeof DeviceNodeSchema>;
/** The answer to `vm.info`. A pseudo-terminal's path is in the `file` of its config. */
export type VmInfo = v.InferOutput<typeof InfoSchema>;
/** `Shutdown`: the guest has stopped by itself, and its devices are still there. */
export type VmState = VmInfo['state'];
/** By device ID, then by name. */
export type VmCounters = v.InferOutput<typeof CountersSchema>;
/** Where a hot-plugged device went. */
export type PciDeviceInfo = v.InferOutput<typeof PciDeviceInfoSchema>;
