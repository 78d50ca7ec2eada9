import { AvailableRing } from './available-ring.js';
import { DescriptorTable } from './descriptor-table.js';
import { QueueError } from './errors.js';
import { checkAddress, checkQueueSize } from './layout.js';
import type { QueueConfig } from './queue-state.js';
import { UsedRing } from './used-ring.js';

/** What a driver sets on a queue. Each value is checked when it is set, and counts from `initialize`. */
export class QueueSettings {
  /** The driver has enabled the queue. */
  ready = false;
  /** EVENT_IDX was negotiated. */
  eventIdx = false;
  /** INDIRECT_DESC was negotiated. */
  indirect = false;
  private values: QueueConfig;

  constructor(readonly maxSize: number) {
    checkQueueSize(maxSize);
    this.values = { size: maxSize, descriptorTable: 0, availableRing: 0, usedRing: 0 };
  }

  /** The size and the three addresses. */
  get config(): QueueConfig {
    return this.values;
  }

  /** Sets all the values given, or none. */
  configure(changes: Partial<QueueConfig>): void {
    const { size, descriptorTable, availableRing, usedRing, nextAvailable } = {
      ...this.values,
      ...changes,
    };
    checkQueueSize(size, this.maxSize);
    checkAddress(DescriptorTable, descriptorTable);
    checkAddress(AvailableRing, availableRing);
    checkAddress(UsedRing, usedRing);
    if (nextAvailable !== undefined && nextAvailable !== (nextAvailable & 0xffff)) {
      throw new QueueError('BAD_STATE', `${nextAvailable} is no index of a ring`);
    }
    this.values = { size, descriptorTable, availableRing, usedRing, nextAvailable };
  }

  get size(): number {
    return this.values.size;
  }

  set size(size: number) {
    this.configure({ size });
  }

  get descriptorTable(): number {
    return this.values.descriptorTable;
  }

  set descriptorTable(descriptorTable: number) {
    this.configure({ descriptorTable });
  }

  get availableRing(): number {
    return this.values.availableRing;
  }

  set availableRing(availableRing: number) {
    this.configure({ availableRing });
  }

  get usedRing(): number {
    return this.values.usedRing;
  }

  set usedRing(usedRing: number) {
    this.configure({ usedRing });
  }
}
