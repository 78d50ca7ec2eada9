// Each transport over fakes, with a driver's view of it. Offsets are from the kernel's headers.
import { writeSync } from 'node:fs';
import { onTestFinished } from 'vitest';
import { PciPorts } from '../../src/vmm/arch/x86/pci-ports.js';
import { IoManager } from '../../src/vmm/bus/io-manager.js';
import { PciBus } from '../../src/vmm/pci/pci-bus.js';
import { VirtioMmio } from '../../src/vmm/virtio/virtio-mmio.js';
import { VirtioPci } from '../../src/vmm/virtio/virtio-pci.js';
import { accessor, busAccessor, fakeHost } from './fakes.js';

export const BASE = 0xc000_0000;

// prettier-ignore
const PCI = {
  deviceSelect: [0], deviceFeatures: [4], driverSelect: [8], driverFeatures: [12],
  configVector: [16, 2], queueCount: [18, 2], status: [20, 1], generation: [21, 1],
  queue: [22, 2], size: [24, 2], vector: [26, 2], ready: [28, 2], notifyOffset: [30, 2],
  descLow: [32], descHigh: [36], availLow: [40], usedLow: [48], cause: [0x1000, 1],
  config: [0x2000], configEnd: [0x2006],
};
// prettier-ignore
const MMIO = {
  magic: [0], version: [4], deviceId: [8], deviceFeatures: [0x10], deviceSelect: [0x14],
  driverFeatures: [0x20], driverSelect: [0x24], queue: [0x30], sizeMax: [0x34], size: [0x38],
  ready: [0x44], notify: [0x50], cause: [0x60], acknowledge: [0x64], status: [0x70],
  descLow: [0x80], descHigh: [0x84], availLow: [0x90], usedLow: [0xa0], sharedLength: [0xb0],
  generation: [0xfc], config: [0x100], configEnd: [0x106],
};

/** Signals an eventfd, as a device's process would. */
export const signal = (fd) => writeSync(fd, new BigUint64Array([1n]));

function rig(parts, transport, registers) {
  onTestFinished(() => transport[Symbol.dispose]());
  const memory = busAccessor(parts.host.mmio);
  const get = (name) => memory.get(BASE + registers[name][0], registers[name][1]);
  async function set(values) {
    for (const [name, value] of Object.entries(values)) {
      await memory.set(BASE + registers[name][0], value, registers[name][1]);
    }
  }
  async function negotiate(low = 1, high = 1) {
    await set({ status: 3, driverSelect: 0, driverFeatures: low });
    await set({ driverSelect: 1, driverFeatures: high, status: 11 });
  }
  /** Brings the device up with queue 1 alone, and gives that queue as the device got it. */
  async function start(extra = {}) {
    await negotiate();
    await set({ queue: 1, size: 4, descLow: 0x1000, descHigh: 2, availLow: 0x2000, ...extra });
    await set({ usedLow: 0x3000, ready: 1, status: 15 });
    await new Promise(setImmediate);
    return parts.link.activate.mock.lastCall?.[0].queues[0];
  }
  const lineIsHigh = () => parts.interrupts.levels.at(-1)?.[1] ?? false;
  return { ...parts, transport, memory, get, set, negotiate, start, lineIsHigh };
}

export function mmioRig(link) {
  const parts = fakeHost(BASE, link);
  return rig(parts, new VirtioMmio(parts.slot, parts.host), MMIO);
}

/** The device is in slot 3, and `config` reaches it through the ports at 0xcf8. */
export function pciRig(link) {
  const parts = fakeHost(BASE, link);
  const [bus, { pio }, device] = [
    new PciBus(),
    new IoManager(),
    new VirtioPci(parts.slot, parts.host),
  ];
  bus.plug(3, device);
  pio.register({ base: 0xcf8, size: 8 }, new PciPorts(bus, () => parts.events.push('cf9')));
  const ports = busAccessor(pio);
  const through = (access) => async (at, data) => {
    await ports.set(0xcf8, 0x8000_0000 | (3 << 11) | (at & 0xfc));
    await pio[access](0xcfc + (at & 3), data);
  };
  const config = accessor(through('read'), through('write'));
  return { ...rig(parts, device, PCI), bus, ports, config };
}
