import { hex } from '../../../base/size.js';
import { describeRegion } from '../../../memory/memory-region.js';
import { malformed } from '../message-socket.js';
import type { UserRegion } from './requests.js';

/** Where guest memory is in the front end's own address space, in which it names the rings. */
export class AddressMap {
  constructor(private readonly regions: readonly UserRegion[] = []) {
    const sorted = regions.toSorted((a, b) => a.userAddress - b.userAddress);
    sorted.slice(1).forEach((region, i) => {
      const before = sorted[i]!;
      if (region.userAddress >= before.userAddress + before.size) return;
      const both = `${describeRegion(region)} overlaps ${describeRegion(before)}`;
      throw malformed(`${both} in the front end's address space`);
    });
  }

  with(region: UserRegion): AddressMap {
    return new AddressMap([...this.regions, region]);
  }

  without(region: UserRegion): AddressMap {
    const keys = ['guestAddress', 'userAddress', 'size'] as const;
    const kept = this.regions.filter((each) => keys.some((key) => each[key] !== region[key]));
    if (kept.length === this.regions.length)
      throw malformed(`${describeRegion(region)} is unknown`);
    return new AddressMap(kept);
  }

  toGuest(address: number, what: string): number {
    const region = this.regions.find(
      ({ userAddress, size }) => address >= userAddress && address - userAddress < size,
    );
    if (!region) throw malformed(`the ${what} at ${hex(address)} is outside guest memory`);
    return region.guestAddress + (address - region.userAddress);
  }
}
