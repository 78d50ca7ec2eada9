// The split virtqueue's layout (virtio 1.2, section 2.7).
import { field } from '../base/field.js';
import { struct } from '../base/struct.js';
import type { DeviceRange } from '../memory/device-range.js';
import { QueueError } from './errors.js';

export const MAX_QUEUE_SIZE = 32_768;
/** Ring indices run free, modulo 2^16. */
export const INDEX_MASK = 0xffff;

export const DescriptorLayout = struct({
  address: field.u64,
  length: field.u32,
  flags: field.u16,
  next: field.u16,
});

export const DescriptorFlag = { Next: 1, Write: 2, Indirect: 4 } as const;

/** Both rings start with this, and end with the 16-bit event index that the other side reads. */
export const RingHeader = struct({ flags: field.u16, index: field.u16 });
export const UsedElement = struct({ head: field.u32, written: field.u32 });

/** Where the header's fields are, in 16-bit words. */
export const FLAGS_WORD = RingHeader.offsets.flags / 2;
export const INDEX_WORD = RingHeader.offsets.index / 2;
/** NO_INTERRUPT in the available ring, NO_NOTIFY in the used ring. */
export const FLAG_SUPPRESS = 1;

/** Whether moving an index by `count`, to `index`, passed `event` (section 2.7.7.2). */
export function passedEvent(event: number, index: number, count: number): boolean {
  return ((index - event - 1) & INDEX_MASK) < count;
}

export function checkQueueSize(size: number, maxSize = MAX_QUEUE_SIZE): void {
  if (!Number.isInteger(size) || size < 1 || size > maxSize || (size & (size - 1)) !== 0) {
    throw new QueueError('BAD_SIZE', `queue size ${size} is not a power of two up to ${maxSize}`);
  }
}

/** What the three parts of a queue have in common. */
export interface RingPart {
  readonly label: string;
  readonly alignment: number;
  byteLength(queueSize: number): number;
}

export function checkAddress(part: RingPart, address: number): void {
  if (!Number.isSafeInteger(address) || address < 0) {
    throw new QueueError('BAD_ADDRESS', `the ${part.label}'s address ${address} is out of range`);
  }
  if (address % part.alignment !== 0) {
    throw new QueueError('BAD_ALIGNMENT', `the ${part.label} is not aligned to ${part.alignment}`);
  }
}

export function checkMemory(part: RingPart, range: DeviceRange, queueSize: number): void {
  checkQueueSize(queueSize);
  checkAddress(part, range.guestAddress);
  const wanted = part.byteLength(queueSize);
  if (range.length !== wanted) {
    throw new QueueError(
      'BAD_SIZE',
      `the ${part.label} takes ${wanted} bytes, not ${range.length}`,
    );
  }
}
