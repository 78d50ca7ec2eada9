// From linux/io_uring.h.
import { field } from '../../base/field.js';
import { struct } from '../../base/struct.js';

const { u8, u16, u32, i32, u53, pad } = field;

export const Params = struct({
  sqEntries: u32,
  cqEntries: u32,
  flags: u32,
  sqThread: pad(8),
  features: u32,
  reserved: pad(16),
  sq: struct({ head: u32, tail: u32, unused: pad(16), array: u32, reserved: pad(12) }),
  cq: struct({ head: u32, tail: u32, unused: pad(12), cqes: u32, reserved: pad(16) }),
});

export const Submission = struct({
  opcode: u8,
  flags: u8,
  priority: u16,
  fd: i32,
  offset: u53,
  address: u53,
  length: u32,
  rwFlags: u32,
  slot: u53,
  unused: pad(24),
});

export const Result = struct({ slot: u53, result: i32, flags: u32 });

export const Restriction = struct({ kind: u16, opcode: u8, reserved: pad(13) });

export const UringOp = { ReadV: 1, WriteV: 2 } as const;
export const SETUP_COOP_TASKRUN = 1 << 8;
export const SETUP_R_DISABLED = 1 << 6;
export const OFF_SQES = 0x1000_0000;
export const REGISTER_RESTRICTIONS = 11;
export const REGISTER_ENABLE_RINGS = 12;
export const RESTRICTION_SQE_OP = 1;
export const RESTRICTION_REGISTER_OP = 0;
export const UNREGISTER_BUFFERS = 1;
