import { messageOf } from '../base/errors.js';
import { checkQueueSize } from '../queue/layout.js';
import type { DeviceSpec } from './define-device.js';
import { type DeviceDescription, MAX_QUEUES, type QueueSpec, RingFeature } from './device-types.js';
import { DeviceError } from './errors.js';

const DEFAULT_QUEUE_SIZE = 256;
const RING_FEATURES = RingFeature.IndirectDesc | RingFeature.EventIdx | RingFeature.Version1;
/** Bits 24 to 49 belong to rings and transports (virtio 1.2, section 2.2). */
const RESERVED_FEATURES = (1n << 50n) - (1n << 24n);

function refuse(why: string): never {
  throw new DeviceError('BAD_DEFINITION', `the device's definition is wrong: ${why}`);
}

/** Checks what a definition gave, which may come from plain JavaScript, and fills in defaults. */
export function describeDevice(spec: DeviceSpec): DeviceDescription & { queues: QueueSpec[] } {
  const { type, features = 0n, queues, run } = Object(spec) as Record<keyof DeviceSpec, unknown>;
  if (typeof run !== 'function') refuse('it has no run function');
  if (typeof type !== 'number' || type !== (type & 0xffff) || type === 0) {
    refuse(`${String(type)} is no device type`);
  }
  if (typeof features !== 'bigint' || features !== BigInt.asUintN(64, features)) {
    refuse('features must be a bigint of 64 bits');
  }
  if ((features & RESERVED_FEATURES & ~RING_FEATURES) !== 0n) {
    refuse("feature bits 24 to 49 are the runtime's to offer");
  }
  if (!Array.isArray(queues) || queues.length === 0 || queues.length > MAX_QUEUES) {
    refuse(`it must list 1 to ${MAX_QUEUES} queues`);
  }
  return {
    type,
    features: features | RING_FEATURES,
    configSize: spec.config?.size ?? 0,
    info: spec.info ?? {},
    queues: spec.queues.map((declared) => {
      const queue = typeof declared === 'string' ? { name: declared } : declared;
      const { maxSize = DEFAULT_QUEUE_SIZE } = queue;
      try {
        checkQueueSize(maxSize);
      } catch (error) {
        refuse(messageOf(error));
      }
      return { ...queue, maxSize };
    }),
  };
}
