import { BelltrapError } from '../../base/errors.js';
import { hex } from '../../base/size.js';

/** The outcome of an access. A promise holds the vCPU until it settles, so it needs a deadline. */
export type Access = void | Promise<void>;

/** What answers a range of ports or addresses. `base` tells its ranges apart. */
export interface BusDevice {
  /** Fills `data`, which starts as all ones. */
  read(base: number, offset: number, data: Uint8Array): Access;
  write(base: number, offset: number, data: Uint8Array): Access;
}

/** `size` ports or bytes, from `base`. */
export interface BusRange {
  readonly base: number;
  readonly size: number;
}

/** A range that cannot be registered. */
export class BusError extends BelltrapError<'OVERLAP' | 'BAD_RANGE'> {}

const describe = ({ base, size }: BusRange): string => `${hex(base)}-${hex(base + size - 1)}`;

/** One address space, in which each address belongs to at most one device. */
export class Bus {
  private entries: (BusRange & { readonly device: BusDevice })[] = [];

  /** `limit` is the first address past the bus. */
  constructor(private readonly limit: number) {}

  /** Throws a `BusError` if the range is empty, off the bus, or overlaps another. */
  register(range: BusRange, device: BusDevice): void {
    const { base, size } = range;
    const whole = Number.isInteger(base) && Number.isInteger(size);
    if (!whole || base < 0 || size <= 0 || base + size > this.limit) {
      throw new BusError('BAD_RANGE', `${size} addresses at ${hex(base)} are no range of this bus`);
    }
    const other = this.entries.find((e) => e.base < base + size && base < e.base + e.size);
    if (other) throw new BusError('OVERLAP', `${describe(range)} overlaps ${describe(other)}`);
    this.entries.push({ base, size, device });
  }

  /** Removes the range that holds `address`, and gives its device. */
  deregister(address: number): BusDevice | undefined {
    const entry = this.find(address, 1);
    this.entries = this.entries.filter((each) => each !== entry);
    return entry?.device;
  }

  /** An access that is not wholly within one range reads as all ones. */
  read(address: number, data: Uint8Array): Access {
    const entry = this.find(address, data.length);
    data.fill(0xff);
    return entry?.device.read(entry.base, address - entry.base, data);
  }

  /** An access that is not wholly within one range is dropped. */
  write(address: number, data: Uint8Array): Access {
    const entry = this.find(address, data.length);
    return entry?.device.write(entry.base, address - entry.base, data);
  }

  private find(address: number, length: number): (typeof this.entries)[number] | undefined {
    return this.entries.find((e) => address >= e.base && address + length <= e.base + e.size);
  }
}
