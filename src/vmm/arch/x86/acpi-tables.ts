import { field } from '../../../base/field.js';
import { struct } from '../../../base/struct.js';
import { AcpiImage, table } from '../../acpi/tables.js';
import { dsdt, type Platform } from './dsdt.js';
import { Boot, IOAPIC_ADDRESS, LAPIC_ADDRESS, Ports } from './layout.js';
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
const ENTRY = { type: field.u8, length: field.u8 };
const LocalApic = struct({ ...ENTRY, processor: field.u8, id: field.u8, flags: field.u32 });
const IoApic = struct({
  ...ENTRY,
  id: field.u8,
  reserved: field.pad(1),
  address: field.u32,
  firstLine: field.u32,
});
const EntryType = { LocalApic: 0, IoApic: 1 };
const CpuFlag = { Enabled: 1, OnlineCapable: 2 };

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
  const cpus = Array.from({ length: maxCpus }, (_, id) => {
    const flags = id < bootCpus ? CpuFlag.Enabled : CpuFlag.OnlineCapable;
    const entry = { type: EntryType.LocalApic, length: LocalApic.size };
    return LocalApic.encode({ ...entry, processor: id, id, flags });
  });
  const ioApic = { type: EntryType.IoApic, length: IoApic.size, address: IOAPIC_ADDRESS };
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
