import { readSync } from 'node:fs';
import { RingHeader } from '../queue/layout.js';
import type { SharedRegion } from './device-link.js';

/** How far a device has got on a ring, read through the memory's file. Nothing if it is not there. */
export function readUsedIndex(
  regions: readonly SharedRegion[],
  usedRing: number,
): number | undefined {
  const region = regions.find(
    ({ guestAddress, size }) => usedRing >= guestAddress && usedRing - guestAddress < size,
  );
  if (!region) return undefined;
  const header = Buffer.alloc(RingHeader.size);
  const position = (region.fileOffset ?? 0) + usedRing - region.guestAddress;
  readSync(region.fd, header, 0, header.length, position);
  return RingHeader.read(header).index;
}
