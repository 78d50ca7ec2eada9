import * as aml from '../../acpi/aml.js';
import {
  ejectMethod,
  eventDevice,
  presenceMethods,
  rangeMethod,
} from '../../acpi/event-methods.js';
import { MEMORY_SOCKETS, Socket } from '../../acpi/event-registers.js';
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
import {
  addressOfSlot,
  Boot,
  EVENT_LINE,
  lineOfSlot,
  PCI_WINDOW,
  Ports,
  SERIAL_LINE,
} from './layout.js';
import { localApicEntry } from './local-apic-entry.js';
import { SLEEP_TYPE_OFF } from './power-port.js';

/** What the ACPI tables describe. */
export interface Platform {
  readonly bootCpus: number;
  readonly maxCpus: number;
  readonly hasSerial: boolean;
  /** Whether memory modules can be plugged. */
  readonly hasModules?: boolean;
  /** The slots of the virtio-mmio devices. PCI ones are found by scanning. */
  readonly mmioSlots: readonly number[];
}

const numbered = (prefix: string, number: number): string =>
  prefix + number.toString(16).toUpperCase().padStart(2, '0');

function device(name: string, id: aml.Aml, unique: number, ...rest: aml.Aml[]): aml.Aml {
  return aml.device(name, aml.name('_HID', id), aml.name('_UID', aml.integer(unique)), ...rest);
}

const resources = (...all: Uint8Array[]): aml.Aml => aml.name('_CRS', resourceTemplate(...all));

/** The path of each object that the event device notifies, by its socket. */
type Targets = Map<number, string>;

const range = (count: number): number[] => Array.from({ length: count }, (_, i) => i);

function pciSlot(slot: number, targets: Targets): aml.Aml {
  const [name, socket] = [numbered('SL', slot), Socket.Pci + slot];
  targets.set(socket, `\\_SB.PCI0.${name}`);
  const place = [aml.name('_ADR', aml.integer(slot << 16)), aml.name('_SUN', aml.integer(slot))];
  return aml.device(name, ...place, ejectMethod(socket));
}

function pciRoot(targets: Targets): aml.Aml {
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
    ...range(PCI_SLOTS - 1).map((i) => pciSlot(i + 1, targets)),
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

function cpu(id: number, targets: Targets): aml.Aml {
  const [name, socket, kind] = [numbered('CP', id), Socket.Cpu + id, aml.string('ACPI0007')];
  // The one that boots is always there.
  if (id === 0) return device(name, kind, id);
  targets.set(socket, `\\_SB.${name}`);
  const entry = aml.name('_MAT', aml.buffer(localApicEntry(id, true)));
  return device(name, kind, id, entry, ...presenceMethods(socket));
}

function memoryModule(index: number, targets: Targets): aml.Aml {
  const [name, socket] = [numbered('MM', index), Socket.Memory + index];
  targets.set(socket, `\\_SB.${name}`);
  return device(
    name,
    aml.eisaId('PNP0C80'),
    index,
    ...presenceMethods(socket),
    rangeMethod(socket),
  );
}

/** Microsoft's "Virtual Machine Generation ID": a guest reseeds its random numbers when it changes. */
function generationCounter(): aml.Aml {
  const kind = aml.string('VM_Gen_Counter');
  const address = aml.name('ADDR', aml.list(aml.integer(Boot.generationId), aml.integer(0)));
  const names = [aml.name('_CID', kind), aml.name('_DDN', kind)];
  return device('VGEN', aml.string('BELL0001'), 0, ...names, address);
}

/** The table of the machine's devices. */
export function dsdt({ maxCpus, hasSerial, hasModules, mmioSlots }: Platform): Buffer {
  const targets: Targets = new Map([
    [Socket.PowerButton, '\\_SB.PWRB'],
    [Socket.Generation, '\\_SB.VGEN'],
  ]);
  const devices = [
    ...mmioSlots.map(virtioMmio),
    pciRoot(targets),
    ...(hasSerial ? [serialPort()] : []),
    ...range(maxCpus).map((id) => cpu(id, targets)),
    ...range(hasModules ? MEMORY_SOCKETS : 0).map((index) => memoryModule(index, targets)),
    device('PWRB', aml.eisaId('PNP0C0C'), 0),
    generationCounter(),
  ];
  return table(
    'DSDT',
    2,
    aml.scope('\\_SB', ...devices, eventDevice(Ports.events.base, EVENT_LINE, targets)),
    aml.name('\\_S5', aml.list(aml.integer(SLEEP_TYPE_OFF), aml.integer(0))),
  );
}
