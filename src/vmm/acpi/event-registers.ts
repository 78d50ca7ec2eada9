// What the event device and its AML agree on.
import { field } from '../../base/field.js';
import { struct } from '../../base/struct.js';

export const EventRegisters = struct({
  /** Reading takes the oldest notice: a socket, then a byte of `Notice`. 0 if there is none. */
  notice: field.u32,
  /** The socket that `status` and the range describe. */
  select: field.u32,
  status: field.u32,
  /** Takes a socket that the guest has let go of. */
  eject: field.u32,
  /** Takes a socket, then a byte that says how its ejection is going. */
  outcome: field.u32,
  baseLow: field.u32,
  baseHigh: field.u32,
  sizeLow: field.u32,
  sizeHigh: field.u32,
});

/** Whatever can be notified has a number. To the first three, add a slot's or a vCPU's own. */
export const Socket = { Pci: 0, Cpu: 0x100, Memory: 0x200, PowerButton: 0x300, Generation: 0x301 };
export const MEMORY_SOCKETS = 32;

/** ACPI 6.4, section 5.6.6. */
export const Notice = { DeviceCheck: 1, EjectRequest: 3, Changed: 0x80 };
