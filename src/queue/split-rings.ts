import { messageOf } from '../base/errors.js';
import type { DeviceRange } from '../memory/device-range.js';
import type { GuestMemory } from '../memory/guest-memory.js';
import { AvailableRing } from './available-ring.js';
import { DescriptorTable } from './descriptor-table.js';
import { QueueError } from './errors.js';
import { checkAddress, checkQueueSize, type RingPart } from './layout.js';
import type { QueueConfig } from './queue-state.js';
import { UsedRing } from './used-ring.js';

/** The three parts of a split virtqueue, found in guest memory. Nothing is written to find them. */
export class SplitRings {
  readonly table: DescriptorTable;
  readonly available: AvailableRing;
  readonly used: UsedRing;

  constructor(
    readonly memory: GuestMemory,
    config: QueueConfig,
    indirect = true,
  ) {
    const { size } = config;
    checkQueueSize(size);
    const find = (part: RingPart, address: number): DeviceRange => {
      checkAddress(part, address);
      try {
        return memory.translateContiguous(address, part.byteLength(size));
      } catch (cause) {
        throw new QueueError('BAD_ADDRESS', `the ${part.label}: ${messageOf(cause)}`, { cause });
      }
    };
    const descriptors = find(DescriptorTable, config.descriptorTable);
    this.table = new DescriptorTable(memory, descriptors, size, indirect);
    this.available = new AvailableRing(find(AvailableRing, config.availableRing), size);
    this.used = new UsedRing(find(UsedRing, config.usedRing), size);
  }
}
