// seccomp filters, in classic BPF (linux/seccomp.h, linux/filter.h).
import { field } from '../../base/field.js';
import { struct } from '../../base/struct.js';
import { addressOf, errno, rawSyscall, syscallNumber, SystemError } from '../syscall.js';

const seccomp = rawSyscall('seccomp');

const Instruction = struct({ code: field.u16, yes: field.u8, no: field.u8, operand: field.u32 });
const Program = struct({ length: field.u53, address: field.u53 });
const [LOAD, AND, IF_EQUAL, RETURN] = [0x20, 0x54, 0x15, 0x06];
/** Offsets in `struct seccomp_data`. */
const [NUMBER, ARCHITECTURE, ARGUMENTS] = [0, 4, 16];
const NATIVE_ARCHITECTURE = process.arch === 'arm64' ? 0xc000_00b7 : 0xc000_003e;
const [SET_MODE_FILTER, GET_ACTION_AVAIL] = [1, 2];
/** Every thread; and no slow speculation barrier, which older kernels would tie to the filter. */
const FLAGS = 0b101;

/** What becomes of a call. */
export const Verdict = {
  Allow: 0x7fff_0000,
  /** Allowed, and written to the kernel's audit log. */
  Log: 0x7ffc_0000,
  /** Not made: SIGSYS is raised instead. */
  Trap: 0x0003_0000,
  Kill: 0x8000_0000,
  fail: (number: number): number => 0x0005_0000 | number,
};

/** Holds if 32 bits of an argument, the low ones unless `high`, equal `value` under `mask`. */
export interface Condition {
  readonly argument: number;
  readonly value: number;
  readonly mask?: number;
  readonly high?: boolean;
}

/** Gives a call a verdict, if all of the conditions hold. The first rule that fits decides. */
export interface SeccompRule {
  readonly call: string;
  readonly verdict: number;
  readonly when?: readonly Condition[];
}

type Step = Partial<ReturnType<typeof Instruction.read>>;

function compileRule(number: number, { verdict, when = [] }: SeccompRule): Step[] {
  const tests: Step[] = when.flatMap(({ argument, value, mask = ~0, high }) => [
    { code: LOAD, operand: ARGUMENTS + 8 * argument + (high ? 4 : 0) },
    { code: AND, operand: mask >>> 0 },
    { code: IF_EQUAL, operand: value >>> 0 },
  ]);
  // A test that fails skips the verdict, to where the number is loaded again for the next rule.
  const body: Step[] = [
    ...tests.map((step, i) => (step.code === IF_EQUAL ? { ...step, no: tests.length - i } : step)),
    { code: RETURN, operand: verdict },
  ];
  if (tests.length > 0) body.push({ code: LOAD, operand: NUMBER });
  return [{ code: IF_EQUAL, operand: number, no: body.length }, ...body];
}

export function hasSeccomp(): boolean {
  return seccomp(GET_ACTION_AVAIL, 0, Uint32Array.of(Verdict.Log)) === 0;
}

/** Filters every thread, for good. Rules for calls that this architecture lacks are left out. */
export function installFilter(rules: readonly SeccompRule[], otherwise: number): void {
  const steps: Step[] = [
    { code: LOAD, operand: ARCHITECTURE },
    { code: IF_EQUAL, operand: NATIVE_ARCHITECTURE, yes: 1 },
    { code: RETURN, operand: Verdict.Kill },
    { code: LOAD, operand: NUMBER },
  ];
  for (const rule of rules) {
    const number = syscallNumber(rule.call);
    if (number >= 0) steps.push(...compileRule(number, rule));
  }
  steps.push({ code: RETURN, operand: otherwise });
  // One buffer, so that the header's pointer lives as long as the header.
  const bytes = Buffer.alloc(Program.size + steps.length * Instruction.size);
  Program.write(bytes, 0, { length: steps.length, address: addressOf(bytes) + Program.size });
  steps.forEach((step, i) => Instruction.write(bytes, Program.size + i * Instruction.size, step));
  const result = seccomp(SET_MODE_FILTER, FLAGS, bytes);
  // A positive result names a thread that could not be given the filter.
  if (result !== 0) throw new SystemError(result < 0 ? result : -errno.ESRCH, 'seccomp');
}
