import { field } from '../../base/field.js';
import { alignUp } from '../../base/size.js';
import { struct, type StructInput } from '../../base/struct.js';
import { copyOverlap } from '../bus/register-block.js';

/** The type 0 header (PCI 3.0, section 6.1). */
export const PciHeader = struct({
  vendor: field.u16,
  device: field.u16,
  command: field.u16,
  status: field.u16,
  revision: field.u8,
  programmingInterface: field.u8,
  /** The base class, then the sub-class. */
  classCode: field.u16,
  cacheLineSize: field.u8,
  latencyTimer: field.u8,
  headerType: field.u8,
  selfTest: field.u8,
  bars: field.array(field.u32, 6),
  cardBus: field.u32,
  subsystemVendor: field.u16,
  subsystem: field.u16,
  expansionRom: field.u32,
  capabilities: field.u8,
  reserved: field.pad(7),
  interruptLine: field.u8,
  interruptPin: field.u8,
  minimumGrant: field.u8,
  maximumLatency: field.u8,
});
export type PciHeaderInput = StructInput<typeof PciHeader.fields>;

export const PciCommand = { Memory: 2, BusMaster: 4, IntxDisable: 0x400 } as const;
export const PciStatus = { Interrupt: 8, Capabilities: 0x10 } as const;

/** What every capability starts with. */
export const CapabilityHeader = struct({ id: field.u8, next: field.u8 });

const CONFIG_SPACE_SIZE = 256;

/** A function's configuration space. All of its state is in `bytes`. */
export class ConfigSpace {
  readonly bytes = new Uint8Array(CONFIG_SPACE_SIZE);
  /** A one for each bit that the guest may change. */
  private readonly writable = new Uint8Array(CONFIG_SPACE_SIZE);
  private lastLink = PciHeader.offsets.capabilities;
  private free = PciHeader.size;

  constructor(header: PciHeaderInput, writable: PciHeaderInput = {}) {
    PciHeader.write(this.bytes, 0, header);
    PciHeader.write(this.writable, 0, writable);
  }

  get header(): ReturnType<typeof PciHeader.read> {
    return PciHeader.read(this.bytes);
  }

  setStatus(bit: number, set: boolean): void {
    const { status } = this.header;
    PciHeader.write(this.bytes, 0, { status: set ? status | bit : status & ~bit });
  }

  /** Appends a capability to the list, and gives its offset. */
  addCapability(capability: Uint8Array, writable: Uint8Array = new Uint8Array()): number {
    const at = this.free;
    this.bytes.set(capability, at);
    this.writable.set(writable, at);
    this.bytes[this.lastLink] = at;
    this.lastLink = at + CapabilityHeader.offsets.next;
    this.free = alignUp(at + capability.length, 4);
    this.setStatus(PciStatus.Capabilities, true);
    return at;
  }

  read(offset: number, data: Uint8Array): void {
    copyOverlap(this.bytes, 0, data, offset);
  }

  write(offset: number, data: Uint8Array): void {
    data.forEach((byte, i) => {
      const [at, mask = 0] = [offset + i, this.writable[offset + i]];
      if (mask !== 0) this.bytes[at] = (this.bytes[at]! & ~mask) | (byte & mask);
    });
  }
}
