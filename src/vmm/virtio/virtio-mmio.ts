import { field } from '../../base/field.js';
import { struct } from '../../base/struct.js';
import type { Access, BusDevice } from '../bus/bus.js';
import { RegisterBlock } from '../bus/register-block.js';
import { commonRegisters } from './common-registers.js';
import { VirtioDevice } from './virtio-device.js';
import {
  VIRTIO_VENDOR,
  type VirtioHost,
  type VirtioSlot,
  type VirtioTransport,
} from './virtio-host.js';
import { InterruptCause } from './virtio-state.js';

/** Virtio 1.2, section 4.2.2. The device's config space follows. */
export const MmioRegisters = struct({
  magic: field.u32,
  version: field.u32,
  deviceId: field.u32,
  vendorId: field.u32,
  deviceFeatures: field.u32,
  deviceFeatureSelect: field.u32,
  gap18: field.pad(8),
  driverFeatures: field.u32,
  driverFeatureSelect: field.u32,
  gap28: field.pad(8),
  queueSelect: field.u32,
  queueSizeMax: field.u32,
  queueSize: field.u32,
  gap3c: field.pad(8),
  queueReady: field.u32,
  gap48: field.pad(8),
  queueNotify: field.u32,
  gap54: field.pad(12),
  interruptStatus: field.u32,
  interruptAcknowledge: field.u32,
  gap68: field.pad(8),
  status: field.u32,
  gap74: field.pad(12),
  descriptorLow: field.u32,
  descriptorHigh: field.u32,
  gap88: field.pad(8),
  availableLow: field.u32,
  availableHigh: field.u32,
  gap98: field.pad(8),
  usedLow: field.u32,
  usedHigh: field.u32,
  gapA8: field.pad(4),
  sharedMemorySelect: field.u32,
  sharedMemoryLengthLow: field.u32,
  sharedMemoryLengthHigh: field.u32,
  sharedMemoryBaseLow: field.u32,
  sharedMemoryBaseHigh: field.u32,
  gapC0: field.pad(60),
  configGeneration: field.u32,
});

export const VIRTIO_MMIO_SIZE = 0x1000;
const MAGIC = 0x7472_6976;
const VERSION = 2;

/**
 * A device on virtio-mmio. Bells are trapped by value. The driver reads a status register at each
 * interrupt, so those are relayed.
 */
export class VirtioMmio implements BusDevice, VirtioTransport {
  readonly device: VirtioDevice;
  private readonly registers: RegisterBlock<typeof MmioRegisters.fields>;

  constructor(
    private readonly slot: VirtioSlot,
    private readonly host: VirtioHost,
  ) {
    const trapAddress = slot.address + MmioRegisters.offsets.queueNotify;
    const device: VirtioDevice = new VirtioDevice(slot, host, {
      trapAddress: () => trapAddress,
      connect({ index, bell, interrupt }, connections) {
        connections.use(host.trapWrites(trapAddress, bell.fd, index));
        connections.use(interrupt.listen(() => device.raise(InterruptCause.Queue)));
      },
      signalConfigChange: () => device.raise(InterruptCause.Config),
      updateLine: () => slot.interrupt[device.state.interruptStatus ? 'assert' : 'clear'](),
    });
    const { type, queues } = device.description;
    // All ones says that there is no such shared memory region.
    const absent = { get: () => 0xffff_ffff };
    this.device = device;
    this.registers = new RegisterBlock(MmioRegisters, {
      ...commonRegisters(device),
      magic: { get: () => MAGIC },
      version: { get: () => VERSION },
      deviceId: { get: () => type },
      vendorId: { get: () => VIRTIO_VENDOR },
      queueSizeMax: { get: () => queues[device.state.queueSelect]?.maxSize ?? 0 },
      queueNotify: { set: (index) => device.ring(index) },
      interruptStatus: { get: () => device.state.interruptStatus },
      interruptAcknowledge: { set: (causes) => device.acknowledge(causes) },
      sharedMemoryLengthLow: absent,
      sharedMemoryLengthHigh: absent,
      sharedMemoryBaseLow: absent,
      sharedMemoryBaseHigh: absent,
    });
    host.mmio.register({ base: slot.address, size: VIRTIO_MMIO_SIZE }, this);
  }

  read(_base: number, offset: number, data: Uint8Array): Access {
    if (offset < MmioRegisters.size) return this.registers.read(offset, data);
    return this.device.readConfig(offset - MmioRegisters.size, data);
  }

  write(_base: number, offset: number, data: Uint8Array): Access {
    if (offset < MmioRegisters.size) return this.registers.write(offset, data);
    return this.device.writeConfig(offset - MmioRegisters.size, data);
  }

  [Symbol.dispose](): void {
    this.host.mmio.deregister(this.slot.address);
    this.device[Symbol.dispose]();
  }
}
