// A vCPU's registers as the notes of an ELF core, from <sys/procfs.h> and <sys/user.h>.
import { field } from '../../../base/field.js';
import { alignUp } from '../../../base/size.js';
import { struct } from '../../../base/struct.js';
import { cString } from '../../../sys/syscall.js';
import { NoteHeader } from './boot/elf.js';
import { Registers, SpecialRegisters } from './kvm-abi.js';
import { readPart } from './vcpu-state.js';

const { u32, u64 } = field;

const ProcessStatus = struct({
  signals: field.pad(32),
  pid: u32,
  relatives: field.pad(12),
  times: field.pad(64),
  registers: field.array(u64, 27),
  hasFloatingPoint: u32,
  padding: field.pad(4),
});
/** Ours: what it takes to walk the guest's page tables. */
const ControlRegisters = struct({ cr0: u64, cr2: u64, cr3: u64, cr4: u64, efer: u64 });
const NoteType = { Status: 1, FloatingPoint: 2, Control: 0x4352 };
/** The start of the XSAVE area is `user_fpregs_struct`. */
const FLOATING_POINT_BYTES = 512;

function note(name: string, type: number, value: Uint8Array): Buffer {
  const text = cString(name);
  const header = NoteHeader.encode({ nameSize: text.length, valueSize: value.length, type });
  return Buffer.concat([header, Buffer.concat([text], alignUp(text.length, 4)), value]);
}

/** A debugger shows each vCPU as a thread, numbered from 1. */
export function vcpuNotes({ id, fd }: { id: number; fd: number }): Buffer {
  const { rax, rbx, rcx, rdx, rsi, rdi, rsp, rbp, r8To15, rip, rflags } = Registers.read(
    readPart(fd, 'regs'),
  );
  const special = SpecialRegisters.read(readPart(fd, 'sregs'));
  const { cs, ss, ds, es, fs, gs } = special;
  const [r15To12, r11To8] = [r8To15.slice(4).reverse(), r8To15.slice(0, 4).reverse()];
  const registers = [
    ...[...r15To12, rbp, rbx, ...r11To8, rax, rcx, rdx, rsi, rdi, rax, rip, cs.selector, rflags],
    ...[rsp, ss.selector, fs.base, gs.base, ds.selector, es.selector, fs.selector, gs.selector],
  ];
  const status = ProcessStatus.encode({ pid: id + 1, registers, hasFloatingPoint: 1 });
  return Buffer.concat([
    note('CORE', NoteType.Status, status),
    note('CORE', NoteType.FloatingPoint, readPart(fd, 'xsave').subarray(0, FLOATING_POINT_BYTES)),
    note('BELLTRAP', NoteType.Control, ControlRegisters.encode(special)),
  ]);
}
