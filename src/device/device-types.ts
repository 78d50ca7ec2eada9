import type { QueueState } from '../queue/queue-state.js';

/** Device IDs (virtio 1.2, section 5). A device may use any other number too. */
export const DeviceType = {
  Network: 1,
  Block: 2,
  Console: 3,
  Entropy: 4,
  Balloon: 5,
  Scsi: 8,
  NineP: 9,
  Gpu: 16,
  Input: 18,
  Vsock: 19,
  Crypto: 20,
  Iommu: 23,
  Memory: 24,
  Sound: 25,
  FileSystem: 26,
  Pmem: 27,
  I2c: 34,
  Gpio: 41,
} as const;

/** The feature bits that the runtime offers for every device (virtio 1.2, section 6). */
export const RingFeature = {
  IndirectDesc: 1n << 28n,
  EventIdx: 1n << 29n,
  Version1: 1n << 32n,
} as const;

/** All that a monitor needs to know in order to present a device. */
export interface DeviceDescription {
  readonly type: number;
  /** What the device offers, ring features included. */
  readonly features: bigint;
  readonly queues: readonly { readonly name: string; readonly maxSize: number }[];
  readonly configSize: number;
  /** Facts for people, such as the path of a console's pty. */
  readonly info: Readonly<Record<string, string>>;
}

export type DeviceEvent =
  /** The driver is to get a config-change interrupt. */
  | { readonly type: 'config-changed' }
  /** A queue, or the whole device, has stopped and needs a reset. */
  | { readonly type: 'fault'; readonly message: string; readonly queue?: number };

/** A device at rest, as plain data. */
export interface SavedDevice {
  /** The queues that were started. */
  readonly queues: readonly { readonly index: number; readonly state: QueueState }[];
  /** The config space and the device's own state, in a versioned format. */
  readonly data: Uint8Array;
}

/** One of a device's queues. */
export interface QueueSpec {
  readonly name: string;
  /** The largest size that a driver may choose. */
  readonly maxSize: number;
  /**
   * The device keeps chains while it waits for something to put in them. Pausing does not wait for
   * such chains, and stopping the queue takes them back, to be served again.
   */
  readonly holdsChains?: boolean;
  /** For requests that end in a status byte: what to put there when the runtime fails one. */
  readonly failStatus?: number;
}

/**
 * Why a device is running: its driver became ready; the process before it died with the driver
 * running; or its state was restored.
 */
export type RunCause = 'driver' | 'recovery' | 'restore';

/** The most queues of one device: vhost-user numbers them with eight bits. */
export const MAX_QUEUES = 256;
