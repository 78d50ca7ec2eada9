import { field } from '../../../base/field.js';
import { struct } from '../../../base/struct.js';
import { AcpiImage, table } from '../../acpi/tables.js';
import { dsdt, type Platform } from './dsdt.js';
import { Boot, IOAPIC_ADDRESS, LAPIC_ADDRESS, Ports } from './layout.js';
import { localApicEntry } from './local-apic-entry.js';
import { RESET_VALUE } from './power-port.js';

// ACPI 6.4, sections 5.2.3.2, 5.2.9 and 5.2.12. The layouts start after the table header.
const GenericAddress = struct({
  space: field.u8,
  bitWidth: field.u8,
  bitOffset: field.u8,
  accessSize: field.u8,
  address: field.u53,
});
const Fadt = struct({
  fixedHardware: field.pad(73),
  bootFlags: field.u16,
  reserved: field.pad(1),
  flags: field.u32,
  resetRegister: GenericAddress,
  resetValue: field.u8,
  armBootFlags: field.u16,
  minorVersion: field.u8,
  facs: field.u53,
  dsdt: field.u53,
  fixedBlocks: field.pad(8 * GenericAddress.size),
  sleepControl: GenericAddress,
  sleepStatus: GenericAddress,
  hypervisor: field.text(8),
});
const BootFlag = { NoVga: 4, NoCmosClock: 0x20 };
const FadtFlag = { NoPowerButton: 0x10, NoSleepButton: 0x20, Reset: 1 << 10, Reduced: 1 << 20 };
const SYSTEM_IO = 1;

const Madt = struct({ localApic: field.u32, flags: field.u32 });
const IoApic = struct({
  type: field.u8,
  length: field.u8,
  id: field.u8,
  reserved: field.pad(1),
  address: field.u32,
  firstLine: field.u32,
});
const IO_APIC_ENTRY = 1;

/** Hardware-reduced ACPI: the guest looks for no PIC, PIT or power-management block. */
function fadt(dsdtAddress: number): Buffer {
  const port = { space: SYSTEM_IO, bitWidth: 8, accessSize: 1, address: Ports.power.base };
  const body = Fadt.encode({
    bootFlags: BootFlag.NoVga | BootFlag.NoCmosClock,
    flags: FadtFlag.NoPowerButton | FadtFlag.NoSleepButton | FadtFlag.Reset | FadtFlag.Reduced,
    resetRegister: port,
    resetValue: RESET_VALUE,
    minorVersion: 4,
    dsdt: dsdtAddress,
    sleepControl: port,
    sleepStatus: port,
    hypervisor: 'BELLTRAP',
  });
  return table('FACP', 6, body);
}

function madt({ bootCpus, maxCpus }: Platform): Buffer {
  const cpus = Array.from({ length: maxCpus }, (_, id) => localApicEntry(id, id < bootCpus));
  const ioApic = { type: IO_APIC_ENTRY, length: IoApic.size, address: IOAPIC_ADDRESS };
  return table(
    'APIC',
    5,
    Madt.encode({ localApic: LAPIC_ADDRESS }),
    ...cpus,
    IoApic.encode(ioApic),
  );
}

/** The root pointer and every table, to be put at `Boot.acpi`. */
export function acpiTables(platform: Platform): Buffer {
  const image = new AcpiImage(Boot.acpi);
  return image.finish([fadt(image.add(dsdt(platform))), madt(platform)]);
}
