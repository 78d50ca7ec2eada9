import type { SharedRegion } from '../../device-link.js';
import * as wire from '../protocol.js';
import type { Client } from './client.js';

/**
 * A back end uses the front end's addresses only to find rings, so any will do that keep regions
 * apart. Ours are the guest's, moved away from 0, which some back ends take for no address.
 */
export function userAddressOf(guestAddress: number): number {
  return guestAddress + 2 ** 32;
}

function describe(region: SharedRegion): SharedRegion & { userAddress: number } {
  return { ...region, userAddress: userAddressOf(region.guestAddress) };
}

function isSame(a: SharedRegion, b: SharedRegion): boolean {
  return (['guestAddress', 'size', 'fd', 'fileOffset'] as const).every((key) => a[key] === b[key]);
}

/** Gives a back end these regions: as many as fit in a table, and the others slot by slot. */
export async function shareMemory(
  client: Client,
  regions: readonly SharedRegion[],
  shared: readonly SharedRegion[] = [],
): Promise<void> {
  const slotted = regions.length > wire.MAX_TABLE_REGIONS;
  if (slotted && !client.has('CONFIGURE_MEM_SLOTS')) {
    const message = `the back end takes ${wire.MAX_TABLE_REGIONS} memory regions, not ${regions.length}`;
    throw new wire.VhostUserError('UNSUPPORTED', message);
  }
  // A new table would take the other slots from under the running rings for a moment.
  if (!slotted || shared.length === 0) {
    shared = regions.slice(0, wire.MAX_TABLE_REGIONS);
    const entries = shared.map((region) => wire.Region.encode(describe(region)));
    const table = Buffer.concat([wire.RegionTable.encode({ count: shared.length }), ...entries]);
    const fds = shared.map(({ fd }) => fd);
    await client.tell('SET_MEM_TABLE', table, fds);
  }
  const slot = (region: SharedRegion): Buffer =>
    wire.SingleRegion.encode({ region: describe(region) });
  for (const region of shared) {
    if (!regions.some((each) => isSame(each, region)))
      await client.tell('REM_MEM_REG', slot(region));
  }
  for (const region of regions) {
    if (shared.some((each) => isSame(each, region))) continue;
    await client.tell('ADD_MEM_REG', slot(region), [region.fd]);
  }
}
