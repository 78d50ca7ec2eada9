// What the schemas are called in the OpenAPI document and in gRPC: as in Cloud Hypervisor's.
import type * as v from 'valibot';
import * as limits from '../vmm/config/rate-limits.js';
import * as config from '../vmm/config/schema.js';
import { type GroupShape, shapeOf } from '../vmm/config/shape.js';
import * as requests from '../vmm/control/requests.js';
import * as responses from '../vmm/control/responses.js';

const NAMED: Record<string, v.GenericSchema> = {
  ...Object.fromEntries(
    Object.entries({ ...config, ...limits })
      .filter(([name]) => name.endsWith('Schema'))
      .map(([name, schema]) => [name.replace(/Schema$/, 'Config'), schema as v.GenericSchema]),
  ),
  TokenBucket: limits.TokenBucketSchema,
  VmResize: requests.ResizeSchema,
  VmResizeZone: requests.ResizeZoneSchema,
  VmResizeDisk: requests.ResizeDiskSchema,
  VmRemoveDevice: requests.RemoveDeviceSchema,
  VmRestartDevice: requests.RestartDeviceSchema,
  VmSnapshotConfig: requests.SnapshotSchema,
  VmCoredumpData: requests.CoredumpSchema,
  RestoreConfig: requests.RestoreSchema,
  SendMigrationData: requests.SendMigrationSchema,
  ReceiveMigrationData: requests.ReceiveMigrationSchema,
  LaterDeviceConfig: requests.LaterDeviceSchema,
  VmmPingResponse: responses.PingSchema,
  VmInfo: responses.InfoSchema,
  DeviceNode: responses.DeviceNodeSchema,
  PciDeviceInfo: responses.PciDeviceInfoSchema,
  VmmEvent: responses.EventSchema,
};

const NAMES = new Map(
  Object.entries(NAMED).map(([name, schema]) => [(shapeOf(schema) as GroupShape).identity, name]),
);

/** A group that is only part of another has no name. */
export const typeNameOf = ({ identity }: GroupShape): string | undefined => NAMES.get(identity);
