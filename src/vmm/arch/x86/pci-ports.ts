import { field } from '../../../base/field.js';
import type { Access, BusDevice } from '../../bus/bus.js';
import type { PciBus, PciFunction } from '../../pci/pci-bus.js';

const DATA_PORT = 4;
const RESET_CONTROL_PORT = 1;
const RESET_CPU = 4;
const ENABLE = 0x8000_0000;
const ADDRESS_BITS = 0x80ff_fffc;

/**
 * The configuration ports at 0xcf8 (PCI 3.0, section 3.2.2.3.2): an address, then data. The PC's
 * reset control register, 0xcf9, lies among them.
 */
export class PciPorts implements BusDevice {
  private address = 0;

  constructor(
    private readonly bus: PciBus,
    private readonly reset: () => void,
  ) {}

  read(_base: number, offset: number, data: Uint8Array): Access {
    if (offset >= DATA_PORT) return this.target?.readConfig(this.register(offset), data);
    if (offset === 0 && data.length === 4) field.u32.write(data, 0, this.address);
    else if (offset === RESET_CONTROL_PORT) data.fill(0);
  }

  write(_base: number, offset: number, data: Uint8Array): Access {
    if (offset >= DATA_PORT) return this.target?.writeConfig(this.register(offset), data);
    if (offset === 0 && data.length === 4) this.address = field.u32.read(data, 0) & ADDRESS_BITS;
    else if (offset === RESET_CONTROL_PORT && data[0]! & RESET_CPU) this.reset();
  }

  private get target(): PciFunction | undefined {
    const { address } = this;
    if (!(address & ENABLE)) return undefined;
    return this.bus.at((address >> 16) & 0xff, (address >> 11) & 0x1f, (address >> 8) & 7);
  }

  private register(offset: number): number {
    return (this.address & 0xfc) + offset - DATA_PORT;
  }
}
