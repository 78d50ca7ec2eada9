import { field } from '../../base/field.js';
import { struct } from '../../base/struct.js';
import type { PciState } from '../../generated/snapshot.js';
import { copyOverlap } from '../bus/register-block.js';
import { checkSaved } from '../errors.js';
import { InterruptGroup, type InterruptSource } from '../interrupts/interrupt-source.js';
import type { InterruptController } from '../interrupts/interrupt.js';
import { CapabilityHeader, type ConfigSpace } from './config-space.js';

// PCI 3.0, section 6.8.2. The low three bits of the two offsets name the BAR, here 0.
const Capability = struct({
  header: CapabilityHeader,
  control: field.u16,
  tableOffset: field.u32,
  pendingOffset: field.u32,
});
const Entry = struct({
  addressLow: field.u32,
  addressHigh: field.u32,
  data: field.u32,
  control: field.u32,
});
const CAPABILITY_ID = 0x11;
const Control = { FunctionMask: 0x4000, Enable: 0x8000 };
const ENTRY_MASKED = 1;

/** Where in BAR 0 the table and the pending bits are, and how many vectors there are. */
export interface MsixLayout {
  readonly vectors: number;
  readonly tableOffset: number;
  readonly pendingOffset: number;
}

/** A function's MSI-X capability, table and pending bits. */
export class Msix {
  private readonly table: Uint8Array;
  private readonly group: InterruptGroup;
  private readonly at: number;
  private control = 0;

  constructor(
    private readonly space: ConfigSpace,
    controller: InterruptController,
    { vectors, ...offsets }: MsixLayout,
  ) {
    this.group = new InterruptGroup(controller, vectors);
    this.table = Buffer.alloc(vectors * Entry.size, Entry.encode({ control: ENTRY_MASKED }));
    this.at = space.addCapability(
      Capability.encode({ header: { id: CAPABILITY_ID }, control: vectors - 1, ...offsets }),
      Capability.encode({ control: Control.Enable | Control.FunctionMask }),
    );
  }

  get enabled(): boolean {
    return (this.control & Control.Enable) !== 0;
  }

  /** Nothing for a number past the table. */
  vector(index: number): InterruptSource | undefined {
    return this.group.sources[index];
  }

  /** Follows the capability after a configuration write, and says whether `enabled` changed. */
  update(): boolean {
    const [before, wasEnabled] = [this.control, this.enabled];
    this.control = Capability.read(this.space.bytes, this.at).control;
    if (this.control !== before) this.group.sources.forEach((_, index) => this.apply(index));
    return this.enabled !== wasEnabled;
  }

  readTable(offset: number, data: Uint8Array): void {
    copyOverlap(this.table, 0, data, offset);
  }

  writeTable(offset: number, data: Uint8Array): void {
    copyOverlap(data, offset, this.table, 0);
    const end = Math.min(offset + data.length, this.table.length);
    for (let i = Math.floor(offset / Entry.size); i * Entry.size < end; i++) this.apply(i);
  }

  readPending(offset: number, data: Uint8Array): void {
    data.fill(0);
    for (let bit = 0; bit < data.length * 8; bit++) {
      if (this.vector(offset * 8 + bit)?.pending) data[bit >> 3]! |= 1 << (bit & 7);
    }
  }

  /** For a device reset: what was pending is no longer true. */
  clearPending(): void {
    for (const source of this.group.sources) source.pending = false;
  }

  save(): Pick<PciState, 'msixTable' | 'pendingVectors'> {
    const pendingVectors = this.group.sources.flatMap(({ pending }, i) => (pending ? i : []));
    return { msixTable: Buffer.from(this.table), pendingVectors };
  }

  /** After `update`. */
  restore({ msixTable, pendingVectors }: PciState): void {
    checkSaved(msixTable.length === this.table.length, 'the size of the MSI-X table');
    this.writeTable(0, msixTable);
    for (const index of pendingVectors) this.vector(index)?.trigger();
  }

  private apply(index: number): void {
    const { control, ...route } = Entry.read(this.table, index * Entry.size);
    const masked = (control & ENTRY_MASKED) !== 0 || (this.control & Control.FunctionMask) !== 0;
    this.vector(index)?.configure({ enabled: this.enabled, masked, route });
  }
}
