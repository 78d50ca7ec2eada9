import { field } from '../../../base/field.js';
import { struct } from '../../../base/struct.js';

/** ACPI 6.4, section 5.2.12.2. Its type is 0. */
const LocalApic = struct({
  type: field.u8,
  length: field.u8,
  processor: field.u8,
  id: field.u8,
  flags: field.u32,
});
const CpuFlag = { Enabled: 1, OnlineCapable: 2 };

/** A vCPU's entry in the MADT, which is also its `_MAT`. */
export function localApicEntry(id: number, present: boolean): Buffer {
  const flags = present ? CpuFlag.Enabled : CpuFlag.OnlineCapable;
  return LocalApic.encode({ length: LocalApic.size, processor: id, id, flags });
}
