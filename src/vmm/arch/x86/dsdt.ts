import * as aml from '../../acpi/aml.js';
import {
  bridgeWindow,
  fixedMemory,
  interrupt,
  ioPorts,
  resourceTemplate,
} from '../../acpi/resources.js';
import { table } from '../../acpi/tables.js';
import { PCI_SLOTS } from '../../pci/pci-bus.js';
import { VIRTIO_MMIO_SIZE } from '../../virtio/virtio-mmio.js';
import { addressOfSlot, lineOfSlot, PCI_WINDOW, Ports, SERIAL_LINE } from './layout.js';
import { SLEEP_TYPE_OFF } from './power-port.js';

/** What the ACPI tables describe. */
export interface Platform {
  readonly bootCpus: number;
  readonly maxCpus: number;
  readonly hasSerial: boolean;
  /** The slots of the virtio-mmio devices. PCI ones are found by scanning. */
  readonly mmioSlots: readonly number[];
}

const numbered = (prefix: string, number: number): string =>
  prefix + number.toString(16).toUpperCase().padStart(2, '0');

function device(name: string, id: aml.Aml, unique: number, ...rest: aml.Aml[]): aml.Aml {
  return aml.device(name, aml.name('_HID', id), aml.name('_UID', aml.integer(unique)), ...rest);
}

const resources = (...all: Uint8Array[]): aml.Aml => aml.name('_CRS', resourceTemplate(...all));

function pciRoot(): aml.Aml {
  const ANY_FUNCTION = 0xffff;
  // Section 6.2.13: the slot, its pin (INTA), no link device, and the line.
  const routes = Array.from({ length: PCI_SLOTS }, (_, slot) =>
    aml.list(...[(slot << 16) | ANY_FUNCTION, 0, 0, lineOfSlot(slot)].map(aml.integer)),
  );
  return device(
    'PCI0',
    aml.eisaId('PNP0A03'),
    0,
    resources(
      bridgeWindow('buses', { base: 0, size: 1 }),
      ioPorts(Ports.pciConfig),
      bridgeWindow('io', { base: 0x1000, size: 0xf000 }),
      bridgeWindow('memory', PCI_WINDOW),
    ),
    aml.name('_PRT', aml.list(...routes)),
  );
}

function serialPort(): aml.Aml {
  const used = resources(ioPorts(Ports.serial), interrupt(SERIAL_LINE, 'edge'));
  return device('COM1', aml.eisaId('PNP0501'), 0, used);
}

function virtioMmio(slot: number): aml.Aml {
  const registers = fixedMemory({ base: addressOfSlot(slot, 'Mmio'), size: VIRTIO_MMIO_SIZE });
  const used = resources(registers, interrupt(lineOfSlot(slot), 'level'));
  return device(numbered('VR', slot), aml.string('LNRO0005'), slot, used);
}

/** The table of the machine's devices. */
export function dsdt({ bootCpus, hasSerial, mmioSlots }: Platform): Buffer {
  const cpus = Array.from({ length: bootCpus }, (_, id) =>
    device(numbered('CP', id), aml.string('ACPI0007'), id),
  );
  const serial = hasSerial ? [serialPort()] : [];
  return table(
    'DSDT',
    2,
    aml.scope('\\_SB', ...mmioSlots.map(virtioMmio), pciRoot(), ...serial, ...cpus),
    aml.name('\\_S5', aml.list(aml.integer(SLEEP_TYPE_OFF), aml.integer(0))),
  );
}
