import { field } from '../../../base/field.js';
import { struct } from '../../../base/struct.js';
import type { GuestMemory } from '../../../memory/guest-memory.js';
import { ioctl } from '../../../sys/fd.js';
import { encodeList } from '../../kvm/abi.js';
import type { CpuidLeaf } from './cpuid.js';
import { CpuidEntry, KvmX86, MsrEntry, Registers, SpecialRegisters } from './kvm-abi.js';
import { Boot } from './layout.js';
import { readPart, writePart } from './vcpu-state.js';

/** What firmware would have set: fast string operations, and write-back caching for all memory. */
const BOOT_MSRS = [
  { index: 0x1a0, data: 1 },
  { index: 0x2ff, data: 0x806 },
];

const Gdt = struct({ unused: field.pad(16), code: field.u64, data: field.u64, task: field.u64 });
const GDT = Gdt.encode({
  code: 0x00cf_9b00_0000_ffffn,
  data: 0x00cf_9300_0000_ffffn,
  task: 0x0000_8b00_0000_0067n,
});
const FLAT = { base: 0, limit: 0xffff_ffff, present: 1, db: 1, s: 1, g: 1 };
const CODE = { ...FLAT, selector: Gdt.offsets.code, type: 0xb };
const DATA = { ...FLAT, selector: Gdt.offsets.data, type: 0x3 };
const TASK = { base: 0, limit: 0x67, present: 1, selector: Gdt.offsets.task, type: 0xb };
const CR0_PROTECTED = 0x11;
const RFLAGS_RESERVED = 2;

/** Sets up any vCPU. Secondary ones then wait in the kernel for their start-up interrupt. */
export function configureVcpu(fd: number, cpuid: readonly CpuidLeaf[]): void {
  ioctl(fd, KvmX86.SetCpuid, encodeList(cpuid.map((leaf) => CpuidEntry.encode(leaf))));
  ioctl(fd, KvmX86.SetMsrs, encodeList(BOOT_MSRS.map((msr) => MsrEntry.encode(msr))));
  // KVM's map of APIC IDs is made before a new vCPU is listed, so no interrupt would reach one that
  // is plugged in late. Setting its APIC's state has the map made again.
  writePart(fd, 'lapicState', readPart(fd, 'lapicState'));
}

/**
 * Points the boot vCPU at a kernel, in flat 32-bit mode with no paging. That suits both PVH, which
 * takes its parameters in EBX, and Linux's 32-bit protocol, which takes them in ESI.
 */
export function enterKernel(fd: number, memory: GuestMemory, entry: number): void {
  memory.write(Boot.gdt, GDT);
  const special = Buffer.alloc(SpecialRegisters.size);
  ioctl(fd, KvmX86.GetSpecialRegisters, special);
  SpecialRegisters.write(special, 0, {
    ...{ cs: CODE, ds: DATA, es: DATA, fs: DATA, gs: DATA, ss: DATA, tr: TASK },
    gdt: { base: Boot.gdt, limit: Gdt.size - 1 },
    idt: { base: 0, limit: 0 },
    cr0: CR0_PROTECTED,
  });
  ioctl(fd, KvmX86.SetSpecialRegisters, special);
  const { parameters } = Boot;
  const registers = { rip: entry, rbx: parameters, rsi: parameters, rflags: RFLAGS_RESERVED };
  ioctl(fd, KvmX86.SetRegisters, Registers.encode(registers));
}
