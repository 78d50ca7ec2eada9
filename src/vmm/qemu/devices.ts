// How QEMU is told of a device behind a vhost-user socket: a row for each type that it can take.
import { UsageError } from '../../base/errors.js';
import { DeviceType } from '../../device/device-types.js';
import type { SocketMode } from '../../transport/vhost-user/endpoint.js';
import { FsConfig, NetConfig } from '../../transport/vhost-user/front-end/profiles.js';

/** A device of ours, or someone else's back end. */
export interface SocketDevice {
  readonly id: string;
  readonly slot: number;
  readonly socket: string;
  /** QEMU's role on the socket. */
  readonly mode: SocketMode;
  readonly type: number;
  readonly queueSizes: readonly number[];
  /** Empty if it is not known. */
  readonly config: Uint8Array;
}

type Properties = Readonly<Record<string, string | number | undefined>>;

/** One of QEMU's `name,key=value` arguments. */
export function qemuOption(name: string, properties: Properties): string {
  const pairs = Object.entries(properties).flatMap(([key, value]) =>
    value === undefined ? [] : `${key}=${String(value).replaceAll(',', ',,')}`,
  );
  return [name, ...pairs].join(',');
}

interface Row {
  readonly model: string;
  readonly properties?: (device: SocketDevice) => Properties;
  /** QEMU can carry on with the next back end on the socket. */
  readonly reconnects?: boolean;
}

const MAX_RING = 1024;
const ringSize = ({ queueSizes }: SocketDevice, least = 1): number =>
  Math.max(Math.min(...queueSizes, MAX_RING), least);
/** A control queue, if there is one, is QEMU's to serve. */
const queuePairs = ({ queueSizes }: SocketDevice): number => Math.floor(queueSizes.length / 2);

function netProperties(device: SocketDevice): Properties {
  const { mac, mtu } = NetConfig.read(Buffer.concat([device.config], NetConfig.size));
  const pairs = queuePairs(device);
  return {
    mac: mac.some(Boolean) ? Buffer.from(mac).toString('hex').match(/../g)!.join(':') : undefined,
    host_mtu: mtu || undefined,
    mq: pairs > 1 ? 'on' : undefined,
    // QEMU 7.2 crashes if a vhost-user network device uses MSI-X without KVM.
    vectors: 0,
    rx_queue_size: ringSize(device, 256),
    tx_queue_size: ringSize(device, 256),
    romfile: '',
  };
}

function fsProperties(device: SocketDevice): Properties {
  if (device.config.length < FsConfig.size) {
    throw new UsageError(`QEMU has to know the tag of ${device.id}: give it with --fs`);
  }
  const { tag, requestQueues } = FsConfig.read(device.config);
  return { tag, 'num-request-queues': requestQueues, 'queue-size': ringSize(device) };
}

const ROWS: Readonly<Partial<Record<number, Row>>> = {
  [DeviceType.Block]: {
    model: 'vhost-user-blk-pci-non-transitional',
    properties: (disk) => ({ 'num-queues': disk.queueSizes.length, 'queue-size': ringSize(disk) }),
    reconnects: true,
  },
  [DeviceType.Network]: {
    model: 'virtio-net-pci-non-transitional',
    properties: netProperties,
    reconnects: true,
  },
  [DeviceType.FileSystem]: { model: 'vhost-user-fs-pci', properties: fsProperties },
  [DeviceType.Entropy]: { model: 'vhost-user-rng-pci' },
  [DeviceType.Vsock]: { model: 'vhost-user-vsock-pci' },
  [DeviceType.Input]: { model: 'vhost-user-input-pci' },
  [DeviceType.I2c]: { model: 'vhost-user-i2c-pci' },
  [DeviceType.Gpio]: { model: 'vhost-user-gpio-pci' },
};

/** Whether QEMU carries on by itself with the next back end of a device of this type. */
export function reconnects(type: number): boolean {
  return ROWS[type]?.reconnects ?? false;
}

/** The arguments for one device. Throws if QEMU has no front end for its type. */
export function deviceArguments(device: SocketDevice, qemuVersion: number): string[] {
  const { id, slot, socket: path, mode, type } = device;
  const row = ROWS[type];
  if (!row) {
    const name = Object.entries(DeviceType).find(([, value]) => value === type)?.[0] ?? type;
    const cause = `QEMU cannot take ${id}, a device of type ${name}, over vhost-user`;
    throw new UsageError(`${cause}: leave it out, or use --hypervisor kvm`);
  }
  const chardev = `socket${slot}`;
  const retry = qemuVersion >= 902 ? { 'reconnect-ms': 1000 } : { reconnect: 1 };
  const role = mode === 'server' ? { server: 'on' } : row.reconnects && retry;
  const netdev = type === DeviceType.Network ? `net${slot}` : undefined;
  const queues = queuePairs(device);
  const properties = { ...(netdev ? { netdev } : { chardev }), ...row.properties?.(device) };
  return [
    ...['-chardev', qemuOption('socket', { id: chardev, path, ...role })],
    ...(netdev ? ['-netdev', qemuOption('vhost-user', { id: netdev, chardev, queues })] : []),
    ...['-device', qemuOption(row.model, { ...properties, addr: slot.toString(16) })],
  ];
}
