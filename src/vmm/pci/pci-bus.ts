import { type Access, BusError } from '../bus/bus.js';
import { ConfigSpace } from './config-space.js';

export const PCI_SLOTS = 32;

/** A function's side of configuration accesses. */
export interface PciFunction {
  readConfig(offset: number, data: Uint8Array): Access;
  writeConfig(offset: number, data: Uint8Array): Access;
}

/** The address of a slot as Linux writes it, such as `0000:00:06.0`. */
export function bdfOf(slot: number): string {
  return `0000:00:${slot.toString(16).padStart(2, '0')}.0`;
}

/** Linux trusts the configuration ports only if it finds a host bridge through them. */
function hostBridge(): PciFunction {
  // Red Hat's ID for a generic virtual host bridge.
  const space = new ConfigSpace({ vendor: 0x1b36, device: 0x0008, classCode: 0x0600 });
  return { readConfig: (offset, data) => space.read(offset, data), writeConfig: () => undefined };
}

/** Bus 0, with one function in a slot. The host bridge has slot 0. */
export class PciBus {
  private readonly slots = new Map<number, PciFunction>([[0, hostBridge()]]);

  /** Throws a `BusError` if the slot is taken or does not exist. */
  plug(slot: number, device: PciFunction): void {
    if (slot < 0 || slot >= PCI_SLOTS) throw new BusError('BAD_RANGE', `no PCI slot ${slot}`);
    if (this.slots.has(slot)) throw new BusError('OVERLAP', `PCI slot ${slot} is taken`);
    this.slots.set(slot, device);
  }

  unplug(slot: number): void {
    this.slots.delete(slot);
  }

  at(bus: number, slot: number, functionNumber: number): PciFunction | undefined {
    return bus === 0 && functionNumber === 0 ? this.slots.get(slot) : undefined;
  }
}
