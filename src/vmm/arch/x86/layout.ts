// Where everything is in the x86 machine.
import { alignUp, GiB, KiB, MiB } from '../../../base/size.js';
import { EventRegisters } from '../../acpi/event-registers.js';
import type { BusRange } from '../../bus/bus.js';
import { UART_REGISTER_COUNT } from '../../../base/uart-registers.js';
import { VIRTIO_BAR_SIZE } from '../../virtio/pci-layout.js';

/** What the monitor leaves in the first MiB for the kernel. */
export const Boot = {
  gdt: 0x500,
  /** PVH's start information, or Linux's zero page. */
  parameters: 0x7000,
  commandLine: 0x2_0000,
  /** In the range that a guest searches for the root pointer. */
  acpi: 0xe_0000,
  /** The VM generation ID, on a page of its own after the tables. */
  generationId: 0xf_f000,
} as const;
export const MAX_COMMAND_LINE = 64 * KiB - 1;

const CONVENTIONAL_END = 640 * KiB;
/** No kernel is loaded below this. */
export const HIGH_MEMORY = MiB;
/** RAM past this much continues at 4 GiB, to leave a hole for devices. */
export const LOW_RAM_LIMIT = 3 * GiB;

export const PCI_WINDOW: BusRange = { base: 0xc000_0000, size: 512 * MiB };
const VIRTIO_MMIO_BASE = 0xe000_0000;
export const IOAPIC_ADDRESS = 0xfec0_0000;
export const LAPIC_ADDRESS = 0xfee0_0000;
/** Three pages that Intel's KVM needs, just after the one for its identity map. */
export const TSS_ADDRESS = 0xfffb_d000;

export const Ports = {
  i8042: { base: 0x60, size: 5 },
  serial: { base: 0x3f8, size: UART_REGISTER_COUNT },
  power: { base: 0x600, size: 1 },
  events: { base: 0x610, size: EventRegisters.size },
  pciConfig: { base: 0xcf8, size: 8 },
} as const;

export const IOAPIC_PINS = 24;
export const SERIAL_LINE = 4;
export const EVENT_LINE = 5;
/** The pins above the ISA ones, which virtio devices share. */
export const DEVICE_LINES = [16, 17, 18, 19, 20, 21, 22, 23];

export function lineOfSlot(slot: number): number {
  return DEVICE_LINES[slot % DEVICE_LINES.length]!;
}

/** Where a device's BAR, or its virtio-mmio registers, are at boot. Slots count from 1. */
export function addressOfSlot(slot: number, transport: 'Pci' | 'Mmio'): number {
  return (transport === 'Pci' ? PCI_WINDOW.base : VIRTIO_MMIO_BASE) + (slot - 1) * VIRTIO_BAR_SIZE;
}

export function ramRanges(size: number): BusRange[] {
  const low = { base: 0, size: Math.min(size, LOW_RAM_LIMIT) };
  return size > low.size ? [low, { base: 4 * GiB, size: size - low.size }] : [low];
}

/** The largest block that Linux plugs memory in. */
export const LARGEST_MEMORY_BLOCK = 2 * GiB;

/** Where devices' windows can start: past RAM, on such a block. */
export function firstFreeAddress(ramSize: number): number {
  const { base, size } = ramRanges(ramSize).at(-1)!;
  return alignUp(Math.max(base + size, 4 * GiB), LARGEST_MEMORY_BLOCK);
}

const MemoryType = { Ram: 1, Reserved: 2 };

/** The E820 map. */
export function memoryMap(ramSize: number): (BusRange & { type: number })[] {
  const [low, ...high] = ramRanges(ramSize);
  return [
    { base: 0, size: CONVENTIONAL_END, type: MemoryType.Ram },
    { base: Boot.acpi, size: HIGH_MEMORY - Boot.acpi, type: MemoryType.Reserved },
    { base: HIGH_MEMORY, size: low!.size - HIGH_MEMORY, type: MemoryType.Ram },
    ...high.map((range) => ({ ...range, type: MemoryType.Ram })),
  ];
}
