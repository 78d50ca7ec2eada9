// The part of AML that runs: methods, operators, and the registers that they reach (section 20.2.5).
import type { Fields, Struct } from '../../base/struct.js';
import { type Aml, block, integer, join, path } from './aml.js';

/** A term, a number, or the name of an object. */
export type Operand = Aml | number | string;

const EXTENDED = 0x5b;
const NO_TARGET = [0];
const SERIALIZED = 8;
const SYSTEM_IO = 1;
const DWORD_ACCESS = 3;
const FOR_EVER = [0xff, 0xff];

function term(operand: Operand): Aml {
  if (typeof operand === 'number') return integer(operand);
  return typeof operand === 'string' ? path(operand) : operand;
}

const operator =
  (opcode: number, ...suffix: number[]) =>
  (...operands: Operand[]): Aml =>
    join([opcode], ...operands.map(term), suffix);

export const local = (index: number): Aml => Uint8Array.of(0x60 + index);
export const argument = (index: number): Aml => Uint8Array.of(0x68 + index);

export const add = operator(0x72, ...NO_TARGET);
export const subtract = operator(0x74, ...NO_TARGET);
export const shiftLeft = operator(0x79, ...NO_TARGET);
export const shiftRight = operator(0x7a, ...NO_TARGET);
export const and = operator(0x7b, ...NO_TARGET);
export const or = operator(0x7d, ...NO_TARGET);
export const equal = operator(0x93);
export const notify = operator(0x86);
export const give = operator(0xa4);
/** Names eight bytes of a buffer: the buffer, the offset, the name. */
export const qwordField = operator(0x8f);

export const set = (target: Operand, value: Operand): Aml => operator(0x70)(value, target);
export const call = (name: string, ...all: Operand[]): Aml => join(path(name), ...all.map(term));
export const when = (test: Operand, ...body: Aml[]): Aml => block([0xa0], term(test), ...body);
export const loop = (test: Operand, ...body: Aml[]): Aml => block([0xa2], term(test), ...body);

/** Serialized, so that it may declare names. */
export function method(name: string, argumentCount: number, ...body: Aml[]): Aml {
  return block([0x14], path(name), [argumentCount | SERIALIZED], ...body);
}

export const mutex = (name: string): Aml => join([EXTENDED, 0x01], path(name), [0]);

export function holding(lock: string, ...body: Aml[]): Aml {
  return join([EXTENDED, 0x23], path(lock), FOR_EVER, ...body, [EXTENDED, 0x27], path(lock));
}

/** A region of ports, reached 32 bits at a time, with a name for each field of `layout`. */
export function portFields<F extends Fields>(
  region: string,
  base: number,
  layout: Struct<F>,
  names: Record<keyof F, string>,
): Aml {
  const fields = Object.entries(layout.fields).map(([key, { size }]) =>
    join(path(names[key]!), [8 * size]),
  );
  return join(
    ...[[EXTENDED, 0x80], path(region), [SYSTEM_IO], integer(base), integer(layout.size)],
    block([EXTENDED, 0x81], path(region), [DWORD_ACCESS], ...fields),
  );
}
