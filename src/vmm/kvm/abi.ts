// The part of <linux/kvm.h> that is the same on every architecture.
import { field } from '../../base/field.js';
import { struct } from '../../base/struct.js';

const KVMIO = 0xae;
const DIRECTIONS = { none: 0, write: 1, read: 2, both: 3 };

/** An ioctl's number, as the `_IO` macros make it. */
export function kvmRequest(
  number: number,
  direction: keyof typeof DIRECTIONS = 'none',
  { size } = { size: 0 },
): number {
  return ((DIRECTIONS[direction] << 30) | (size << 16) | (KVMIO << 8) | number) >>> 0;
}

/** What comes before the entries of a list. */
export const ListHeader = struct({ count: field.u32, padding: field.pad(4) });

export const MemorySlot = struct({
  slot: field.u32,
  flags: field.u32,
  guestAddress: field.u53,
  size: field.u53,
  hostAddress: field.u53,
});

export const LOG_DIRTY_PAGES = 1;
export const DirtyLogRequest = struct({
  slot: field.u32,
  padding: field.pad(4),
  bitmap: field.u53,
});

export const IoEventFd = struct({
  value: field.u53,
  address: field.u53,
  length: field.u32,
  fd: field.i32,
  flags: field.u32,
  padding: field.pad(36),
});
export const IoEventFdFlag = { MatchValue: 1, Deassign: 4 };

export const IrqFd = struct({
  fd: field.u32,
  gsi: field.u32,
  flags: field.u32,
  resampleFd: field.u32,
  padding: field.pad(16),
});
export const IRQFD_DEASSIGN = 1;

export const IrqLevel = struct({ gsi: field.u32, level: field.u32 });

const MESSAGE = { addressLow: field.u32, addressHigh: field.u32, data: field.u32 };
export const Msi = struct({ ...MESSAGE, padding: field.pad(20) });

const ROUTE = { gsi: field.u32, type: field.u32, flags: field.u32, gap: field.pad(4) };
export const PinRoute = struct({ ...ROUTE, chip: field.u32, pin: field.u32, end: field.pad(24) });
export const MsiRoute = struct({ ...ROUTE, ...MESSAGE, end: field.pad(20) });
export const RouteType = { Pin: 1, Msi: 2 };

/** The start of `kvm_run`. The details of an exit follow it. */
export const RunHeader = struct({
  requestInterruptWindow: field.u8,
  immediateExit: field.u8,
  gap: field.pad(6),
  exitReason: field.u32,
  rest: field.pad(20),
});
export const IoExit = struct({
  isWrite: field.u8,
  size: field.u8,
  port: field.u16,
  count: field.u32,
  dataOffset: field.u53,
});
export const MmioExit = struct({
  address: field.u53,
  data: field.pad(8),
  length: field.u32,
  isWrite: field.u8,
});
/** How a system event, an internal error and a failed entry each start. */
export const ExitCode = struct({ code: field.u32 });

export const ExitReason = {
  Io: 2,
  Mmio: 6,
  Shutdown: 8,
  FailEntry: 9,
  InternalError: 17,
  SystemEvent: 24,
} as const;
export const SYSTEM_EVENT_RESET = 2;
export const INTERNAL_ERROR_EMULATION = 1;

export const KVM_API_VERSION = 12;

/** The extensions that the monitor cannot do without. */
export const REQUIRED_CAPABILITIES = {
  IRQCHIP: 0,
  IRQ_ROUTING: 25,
  IRQFD: 32,
  IOEVENTFD: 36,
  SIGNAL_MSI: 77,
  IOEVENTFD_ANY_LENGTH: 122,
  IMMEDIATE_EXIT: 136,
};

export const Kvm = {
  GetApiVersion: kvmRequest(0x00),
  CreateVm: kvmRequest(0x01),
  CheckExtension: kvmRequest(0x03),
  GetVcpuMmapSize: kvmRequest(0x04),
  CreateVcpu: kvmRequest(0x41),
  GetDirtyLog: kvmRequest(0x42, 'write', DirtyLogRequest),
  SetUserMemoryRegion: kvmRequest(0x46, 'write', MemorySlot),
  CreateIrqChip: kvmRequest(0x60),
  IrqLine: kvmRequest(0x61, 'write', IrqLevel),
  SetGsiRouting: kvmRequest(0x6a, 'write', ListHeader),
  IrqFd: kvmRequest(0x76, 'write', IrqFd),
  IoEventFd: kvmRequest(0x79, 'write', IoEventFd),
  SignalMsi: kvmRequest(0xa5, 'write', Msi),
};

/** A list's header and entries, in one buffer. */
export function encodeList(entries: readonly Uint8Array[]): Buffer {
  return Buffer.concat([ListHeader.encode({ count: entries.length }), ...entries]);
}
