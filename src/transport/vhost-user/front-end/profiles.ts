// vhost-user does not say what a device is, so a front end has to be told. These are the kinds.
import { field } from '../../../base/field.js';
import { struct } from '../../../base/struct.js';
import { DeviceType } from '../../../device/device-types.js';

/** What the front end knows of a device before it connects. */
export interface DeviceProfile {
  readonly type: number;
  readonly queueSizes: readonly number[];
  /** How many GET_QUEUE_NUM must give at least, where it is known what that counts. */
  readonly minQueues?: number;
  /** Which of the back end's device features the driver is shown. */
  readonly passedFeatures: bigint;
  /** Features that the front end serves by itself. */
  readonly ownFeatures?: bigint;
  /** A config space that the front end serves by itself, or the size of the back end's. */
  readonly config: Uint8Array | number;
  /** The back end may do without a config space. */
  readonly configOptional?: boolean;
  /** Corrects the back end's config space for the driver. */
  readonly patchConfig?: (bytes: Uint8Array) => void;
  /** All its state is in its rings, so it can be saved. */
  readonly stateless?: boolean;
}

const bits = (...numbers: number[]): bigint =>
  numbers.reduce((all, bit) => all | (1n << BigInt(bit)), 0n);
const repeat = (count: number, size: number): number[] => Array<number>(count).fill(size);

/** Up to the fields of write-zeroes (virtio 1.2, section 5.2.4), which every back end has. */
const BlockConfig = struct({ before: field.pad(34), queues: field.u16, after: field.pad(24) });
/** Section 5.1.4, as far as the front end serves it. */
export const NetConfig = struct({
  mac: field.bytes(6),
  status: field.u16,
  queuePairs: field.u16,
  mtu: field.u16,
});
/** Section 5.11.4. */
export const FsConfig = struct({ tag: field.text(36), requestQueues: field.u32 });

const NetFeature = {
  Checksums: bits(0, 1),
  Tso: bits(7, 8, 9, 11, 12, 13),
  Ufo: bits(10, 14),
  Mtu: bits(3),
  Mac: bits(5),
  MergedBuffers: bits(15),
};

/** The config space of the types that have one of a fixed size, by the specification's section 5. */
const CONFIG_SIZES = new Map<number, number>([
  [DeviceType.Network, NetConfig.size],
  [DeviceType.Block, BlockConfig.size],
  [DeviceType.Console, 12],
  [DeviceType.Entropy, 0],
  [DeviceType.Balloon, 16],
  [DeviceType.Scsi, 36],
  [DeviceType.Gpu, 16],
  [DeviceType.Input, 136],
  [DeviceType.Vsock, 8],
  [DeviceType.Crypto, 56],
  [DeviceType.Sound, 12],
  [DeviceType.FileSystem, FsConfig.size],
  [DeviceType.I2c, 0],
  [DeviceType.Gpio, 8],
]);
/** The most that QEMU's back ends take in one message. */
export const MAX_CONFIG_SIZE = 256;

export function blockProfile(queues: number, queueSize: number): DeviceProfile {
  return {
    type: DeviceType.Block,
    queueSizes: repeat(queues, queueSize),
    minQueues: queues,
    // The features whose fields are within `BlockConfig`.
    passedFeatures: bits(1, 2, 4, 5, 6, 9, 10, 11, 12, 13, 14),
    config: BlockConfig.size,
    patchConfig: (bytes) => BlockConfig.write(bytes, 0, { queues }),
    stateless: true,
  };
}

export interface NetSettings {
  readonly mac: Uint8Array;
  readonly mtu: number | undefined;
  readonly queueSize: number;
  readonly offloads: { readonly checksum: boolean; readonly tso: boolean; readonly ufo: boolean };
}

/** One pair of queues. More would take a control queue, which is the front end's to serve. */
export function netProfile({ mac, mtu, queueSize, offloads }: NetSettings): DeviceProfile {
  const { Checksums, Tso, Ufo, Mtu, Mac, MergedBuffers } = NetFeature;
  const segmenting = (offloads.tso ? Tso : 0n) | (offloads.ufo ? Ufo : 0n);
  return {
    type: DeviceType.Network,
    queueSizes: repeat(2, queueSize),
    // Segmentation depends on checksums (section 5.1.3.1).
    passedFeatures: MergedBuffers | (offloads.checksum ? Checksums | segmenting : 0n),
    ownFeatures: Mac | (mtu === undefined ? 0n : Mtu),
    config: NetConfig.encode({ mac, queuePairs: 1, mtu }),
    stateless: true,
  };
}

export function fsProfile(tag: string, requestQueues: number, queueSize: number): DeviceProfile {
  return {
    type: DeviceType.FileSystem,
    // The high-priority queue comes first.
    queueSizes: repeat(1 + requestQueues, queueSize),
    minQueues: 1 + requestQueues,
    passedFeatures: 0n,
    config: FsConfig.encode({ tag, requestQueues }),
  };
}

/** Any device whose back end serves all of it. */
export function genericProfile(
  type: number,
  queueSizes: readonly number[],
  configSize = CONFIG_SIZES.get(type) ?? MAX_CONFIG_SIZE,
): DeviceProfile {
  // Bits 24 to 49 belong to rings and transports (section 2.2).
  const passedFeatures = BigInt.asUintN(64, ~((1n << 50n) - (1n << 24n)));
  return { type, queueSizes, passedFeatures, config: configSize, configOptional: true };
}
