// The x86 part of KVM's interface, from <asm/kvm.h>.
import { field } from '../../../base/field.js';
import { struct } from '../../../base/struct.js';
import { kvmRequest, ListHeader } from '../../kvm/abi.js';

const { u8, u16, u32, u64 } = field;

export const Registers = struct({
  rax: u64,
  rbx: u64,
  rcx: u64,
  rdx: u64,
  rsi: u64,
  rdi: u64,
  rsp: u64,
  rbp: u64,
  r8To15: field.array(u64, 8),
  rip: u64,
  rflags: u64,
});

const Segment = struct({
  base: u64,
  limit: u32,
  selector: u16,
  type: u8,
  present: u8,
  dpl: u8,
  db: u8,
  s: u8,
  l: u8,
  g: u8,
  avl: u8,
  unusable: u8,
  padding: field.pad(1),
});
const DescriptorTable = struct({ base: u64, limit: u16, padding: field.pad(6) });

export const SpecialRegisters = struct({
  cs: Segment,
  ds: Segment,
  es: Segment,
  fs: Segment,
  gs: Segment,
  ss: Segment,
  tr: Segment,
  ldt: Segment,
  gdt: DescriptorTable,
  idt: DescriptorTable,
  cr0: u64,
  cr2: u64,
  cr3: u64,
  cr4: u64,
  cr8: u64,
  efer: u64,
  apicBase: u64,
  interruptBitmap: field.array(u64, 4),
});

export const MsrEntry = struct({ index: u32, reserved: field.pad(4), data: u64 });

export const CpuidEntry = struct({
  leaf: u32,
  subleaf: u32,
  flags: u32,
  eax: u32,
  ebx: u32,
  ecx: u32,
  edx: u32,
  padding: field.pad(12),
});
export const CPUID_HAS_SUBLEAVES = 1;

export const ClockData = struct({ nanoseconds: u64, rest: field.pad(40) });

export const IrqChip = struct({ chip: u32, state: field.pad(516) });
export const NestedHeader = struct({ flags: u16, format: u16, size: u32, rest: field.pad(120) });

/** The parts of a vCPU that have a fixed size. The ioctl that sets each follows the one that gets it. */
export const VCPU_PARTS = {
  mpState: { get: 0x98, size: 4 },
  regs: { get: 0x81, size: Registers.size },
  sregs: { get: 0x83, size: SpecialRegisters.size },
  xsave: { get: 0xa4, size: 4096 },
  xcrs: { get: 0xa6, size: 392 },
  debugregs: { get: 0xa1, size: 128 },
  lapicState: { get: 0x8e, size: 1024 },
  vcpuEvents: { get: 0x9f, size: 64 },
} as const;

export const CAP_NESTED_STATE = 157;
export const IRQCHIP_IOAPIC = 2;
export const CAP_TSC_DEADLINE_TIMER = 72;

export const KvmX86 = {
  GetSupportedCpuid: kvmRequest(0x05, 'both', ListHeader),
  GetMsrIndexList: kvmRequest(0x02, 'both', field.u32),
  SetTssAddress: kvmRequest(0x47),
  GetIrqChip: kvmRequest(0x62, 'both', IrqChip),
  // The header has this one's direction wrong, for good.
  SetIrqChip: kvmRequest(0x63, 'read', IrqChip),
  SetClock: kvmRequest(0x7b, 'write', ClockData),
  GetClock: kvmRequest(0x7c, 'read', ClockData),
  SetRegisters: kvmRequest(0x82, 'write', Registers),
  GetSpecialRegisters: kvmRequest(0x83, 'read', SpecialRegisters),
  SetSpecialRegisters: kvmRequest(0x84, 'write', SpecialRegisters),
  GetMsrs: kvmRequest(0x88, 'both', ListHeader),
  SetMsrs: kvmRequest(0x89, 'write', ListHeader),
  SetCpuid: kvmRequest(0x90, 'write', ListHeader),
  SetTscKhz: kvmRequest(0xa2),
  GetTscKhz: kvmRequest(0xa3),
  NoteClockPause: kvmRequest(0xad),
  GetNestedState: kvmRequest(0xbe, 'both', NestedHeader),
  SetNestedState: kvmRequest(0xbf, 'write', NestedHeader),
};
