import { field } from '../../base/field.js';
import { struct } from '../../base/struct.js';
import { type DeviceDescription, DeviceType } from '../../device/device-types.js';
import { CapabilityHeader, ConfigSpace, PciCommand } from '../pci/config-space.js';
import { VIRTIO_VENDOR, type VirtioSlot } from './virtio-host.js';

/** Virtio 1.2, section 4.1.4.3. */
export const CommonConfig = struct({
  deviceFeatureSelect: field.u32,
  deviceFeatures: field.u32,
  driverFeatureSelect: field.u32,
  driverFeatures: field.u32,
  configVector: field.u16,
  queueCount: field.u16,
  status: field.u8,
  configGeneration: field.u8,
  queueSelect: field.u16,
  queueSize: field.u16,
  queueVector: field.u16,
  queueReady: field.u16,
  queueNotifyOffset: field.u16,
  descriptorLow: field.u32,
  descriptorHigh: field.u32,
  availableLow: field.u32,
  availableHigh: field.u32,
  usedLow: field.u32,
  usedHigh: field.u32,
});

/** Section 4.1.4. Only the notification and window capabilities have the last word. */
export const VirtioCapability = struct({
  header: CapabilityHeader,
  capabilityLength: field.u8,
  type: field.u8,
  bar: field.u8,
  padding: field.pad(3),
  offset: field.u32,
  length: field.u32,
  extra: field.u32,
});
const VENDOR_SPECIFIC = 9;
const CapabilityType = { Common: 1, Notify: 2, Isr: 3, Device: 4, Window: 5 };

/** Where each structure starts in BAR 0. Each ends where the next begins. */
export const Bar = {
  common: 0,
  isr: 0x1000,
  device: 0x2000,
  pending: 0x3000,
  notify: 0x4000,
  table: 0x8000,
} as const;
export const VIRTIO_BAR_SIZE = 0x1_0000;
export const BELL_STRIDE = 4;

const MODERN_DEVICE_BASE = 0x1040;
const INTA = 1;
/** Only firmware and `lspci` look at the class. */
const CLASSES: Partial<Record<number, number>> = {
  [DeviceType.Network]: 0x0200,
  [DeviceType.Block]: 0x0180,
};
const OTHER_CLASS = 0x00ff;

/** The header of a virtio function, left as firmware would: BAR assigned and, at boot, decoded. */
export function virtioConfigSpace({ link, address, line, late }: VirtioSlot): ConfigSpace {
  const { type } = link.description;
  const header = {
    vendor: VIRTIO_VENDOR,
    device: MODERN_DEVICE_BASE + type,
    command: late ? 0 : PciCommand.Memory,
    revision: 1,
    classCode: CLASSES[type] ?? OTHER_CLASS,
    bars: [address],
    subsystemVendor: VIRTIO_VENDOR,
    subsystem: MODERN_DEVICE_BASE + type,
    interruptLine: line,
    interruptPin: INTA,
  };
  return new ConfigSpace(header, {
    command: PciCommand.Memory | PciCommand.BusMaster | PciCommand.IntxDisable,
    cacheLineSize: 0xff,
    bars: [-VIRTIO_BAR_SIZE],
    interruptLine: 0xff,
  });
}

/** Adds virtio's capabilities, and gives the offset of the window into BAR 0 (section 4.1.4.9). */
export function addVirtioCapabilities(space: ConfigSpace, device: DeviceDescription): number {
  const encode = (type: number, offset: number, length: number, extra?: number): Buffer => {
    const capabilityLength =
      extra === undefined ? VirtioCapability.offsets.extra : VirtioCapability.size;
    const fields = { capabilityLength, type, offset, length, extra };
    const bytes = VirtioCapability.encode({ header: { id: VENDOR_SPECIFIC }, ...fields });
    return bytes.subarray(0, capabilityLength);
  };
  const bells = Math.max(device.queues.length, 1) * BELL_STRIDE;
  space.addCapability(encode(CapabilityType.Common, Bar.common, CommonConfig.size));
  space.addCapability(encode(CapabilityType.Notify, Bar.notify, bells, BELL_STRIDE));
  space.addCapability(encode(CapabilityType.Isr, Bar.isr, 1));
  // Linux refuses a structure of no length.
  if (device.configSize > 0) {
    space.addCapability(encode(CapabilityType.Device, Bar.device, device.configSize));
  }
  const writable = VirtioCapability.encode({ bar: 0xff, offset: -1, length: -1, extra: -1 });
  return space.addCapability(encode(CapabilityType.Window, 0, 0, 0), writable);
}
