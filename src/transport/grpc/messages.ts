// Between the VirtioDevice service's messages and the library's types.
import { hex } from '../../base/size.js';
import type { DeviceEvent, SavedDevice } from '../../device/device-types.js';
import type * as pb from '../../generated/virtio_device.js';
import { schema } from '../../generated/virtio_device.js';
import type { QueueConfig } from '../../queue/queue-state.js';
import { RpcError } from './rpc-error.js';
import { rpcService } from './rpc-service.js';

export const virtioDevice = rpcService<pb.VirtioDevice>(schema, 'belltrap.v1.VirtioDevice');

/** Refuses what a number would round. */
export function toNumber(value: bigint): number {
  if (value <= Number.MAX_SAFE_INTEGER) return Number(value);
  throw new RpcError('INVALID_ARGUMENT', `${hex(value)} is past 2^53`);
}

export function required<T>(value: T | undefined, name: string): T {
  if (value !== undefined) return value;
  throw new RpcError('INVALID_ARGUMENT', `${name} is missing`);
}

export function encodeQueueConfig(config: QueueConfig): pb.QueueConfig {
  return {
    size: config.size,
    descriptorTable: BigInt(config.descriptorTable),
    availableRing: BigInt(config.availableRing),
    usedRing: BigInt(config.usedRing),
    nextAvailable: config.nextAvailable ?? 0,
  };
}

export function decodeQueueConfig(message: pb.QueueConfig | undefined): Required<QueueConfig> {
  const config = required(message, "the queue's config");
  return {
    size: config.size,
    descriptorTable: toNumber(config.descriptorTable),
    availableRing: toNumber(config.availableRing),
    usedRing: toNumber(config.usedRing),
    nextAvailable: config.nextAvailable,
  };
}

export function encodeSaved({ queues, data }: SavedDevice): pb.SavedDevice {
  return {
    data,
    queues: queues.map(({ index, state }) => {
      const { version, maxSize, eventIdx, indirect, nextUsed } = state;
      const [config, inFlight] = [encodeQueueConfig(state), [...state.inFlight]];
      return { index, version, config, maxSize, eventIdx, indirect, nextUsed, inFlight };
    }),
  };
}

export function decodeSaved(message: pb.SavedDevice | undefined): SavedDevice {
  const { queues, data } = required(message, 'the state');
  return {
    data,
    queues: queues.map(({ index, config, ...rest }) => ({
      index,
      state: { ...rest, ...decodeQueueConfig(config), ready: true },
    })),
  };
}

export function encodeEvent(event: DeviceEvent): pb.Event {
  if (event.type === 'config-changed') return { configChanged: {} };
  return { fault: { message: event.message, queue: event.queue } };
}

/** Nothing for an interrupt, or for a kind of event that a later version added. */
export function decodeEvent({ configChanged, fault }: pb.Event): DeviceEvent | undefined {
  if (configChanged) return { type: 'config-changed' };
  return fault && { type: 'fault', ...fault };
}

export function encodeJson(value: unknown): string {
  return value === undefined ? '' : JSON.stringify(value);
}

export function decodeJson(text: string): unknown {
  try {
    return text === '' ? undefined : JSON.parse(text);
  } catch (cause) {
    throw new RpcError('INVALID_ARGUMENT', "a command's value is not JSON", { cause });
  }
}
