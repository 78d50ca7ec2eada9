import { Bus, type BusDevice, type BusRange } from './bus.js';

/** A range on one of the two buses. */
export interface IoResource extends BusRange {
  readonly bus: 'pio' | 'mmio';
}

/** A machine's port and memory buses. */
export class IoManager {
  readonly pio = new Bus(0x1_0000);
  readonly mmio = new Bus(Number.MAX_SAFE_INTEGER);

  /** Gives a device all of `resources` or, if one is refused, none. */
  register(device: BusDevice, resources: readonly IoResource[]): void {
    resources.forEach((resource, done) => {
      try {
        this[resource.bus].register(resource, device);
      } catch (error) {
        this.deregister(resources.slice(0, done));
        throw error;
      }
    });
  }

  /** Says how many of the resources had been registered. */
  deregister(resources: readonly IoResource[]): number {
    return resources.filter(({ bus, base }) => this[bus].deregister(base)).length;
  }
}
