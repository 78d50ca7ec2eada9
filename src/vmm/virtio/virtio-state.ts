import { type DeviceDescription, RingFeature } from '../../device/device-types.js';
import type { VirtioRegisters } from '../../generated/snapshot.js';
import { checkSaved } from '../errors.js';

/** Virtio 1.2, section 2.1. */
export const DeviceStatus = {
  Acknowledge: 1,
  Driver: 2,
  DriverOk: 4,
  FeaturesOk: 8,
  NeedsReset: 64,
  Failed: 128,
} as const;

/** The bits of the interrupt status register, the same on both transports. */
export const InterruptCause = { Queue: 1, Config: 2 } as const;

export const NO_VECTOR = 0xffff;

/** What the driver has set for one queue. Addresses are in halves, as it writes them. */
export interface QueueRegisters {
  size: number;
  ready: boolean;
  vector: number;
  descriptorLow: number;
  descriptorHigh: number;
  availableLow: number;
  availableHigh: number;
  usedLow: number;
  usedHigh: number;
}

/** All that a virtio transport remembers, as plain data. */
export interface VirtioState {
  status: number;
  deviceFeatureSelect: number;
  driverFeatureSelect: number;
  /** The low word, then the high one. */
  driverFeatures: [number, number];
  queueSelect: number;
  configGeneration: number;
  configVector: number;
  interruptStatus: number;
  queues: QueueRegisters[];
}

/** The state after a reset. */
export function initialVirtioState({ queues }: DeviceDescription): VirtioState {
  return {
    status: 0,
    deviceFeatureSelect: 0,
    driverFeatureSelect: 0,
    driverFeatures: [0, 0],
    queueSelect: 0,
    configGeneration: 0,
    configVector: NO_VECTOR,
    interruptStatus: 0,
    queues: queues.map(({ maxSize }) => ({
      size: maxSize,
      ready: false,
      vector: NO_VECTOR,
      descriptorLow: 0,
      descriptorHigh: 0,
      availableLow: 0,
      availableHigh: 0,
      usedLow: 0,
      usedHigh: 0,
    })),
  };
}

/** Whether a device can work with the features that the driver chose. */
export function acceptsFeatures(
  state: VirtioState,
  { features: offered }: DeviceDescription,
): boolean {
  const features = featuresOf(state);
  return (features & ~offered) === 0n && !!(features & RingFeature.Version1);
}

export function featuresOf({ driverFeatures: [low, high] }: VirtioState): bigint {
  return (BigInt(high) << 32n) | BigInt(low);
}

/** Refuses what no driver could have brought about. The device's process checks the rings. */
export function checkVirtioState(
  saved: VirtioRegisters | undefined,
  device: DeviceDescription,
): VirtioState {
  checkSaved(saved?.driverFeatures.length === 2, 'its registers');
  const state = saved as VirtioState;
  const { status, queues, interruptStatus } = state;
  const vectors = [state.configVector, ...queues.map(({ vector }) => vector)];
  checkSaved(queues.length === device.queues.length, `it had ${queues.length} queues`);
  checkSaved(status <= 0xff && interruptStatus <= 3, 'its status');
  checkSaved(
    vectors.every((vector) => vector === NO_VECTOR || vector <= queues.length),
    'an MSI-X vector',
  );
  const agreed = !(status & DeviceStatus.FeaturesOk) || acceptsFeatures(state, device);
  checkSaved(agreed, 'the driver uses features that the device does not offer');
  return state;
}
