import { type Bus, type BusDevice, BusError } from '../bus/bus.js';
import { type ConfigSpace, PciCommand } from './config-space.js';

/** Keeps a device on the memory bus wherever its 32-bit BAR 0 points. */
export class MemoryBar implements Disposable {
  /** Where it is decoded now, if anywhere. */
  address: number | undefined;

  constructor(
    private readonly bus: Bus,
    private readonly size: number,
    private readonly device: BusDevice,
  ) {}

  /** Follows the header, and says whether `address` changed. */
  update(space: ConfigSpace): boolean {
    const { command, bars } = space.header;
    const wanted = command & PciCommand.Memory ? bars[0] : undefined;
    const before = this.address;
    if (wanted === before) return false;
    this[Symbol.dispose]();
    try {
      if (wanted !== undefined) this.bus.register({ base: wanted, size: this.size }, this.device);
      this.address = wanted;
    } catch (error) {
      // A BAR that the guest put on top of another device decodes nothing.
      if (!(error instanceof BusError)) throw error;
    }
    return this.address !== before;
  }

  [Symbol.dispose](): void {
    if (this.address !== undefined) this.bus.deregister(this.address);
    this.address = undefined;
  }
}
