// Builds ACPI Machine Language (ACPI 6.4, chapter 20). Each function gives one encoded term.
import { field } from '../../base/field.js';

export type Aml = Uint8Array;

const Op = { Name: 0x08, String: 0x0d, Scope: 0x10, Buffer: 0x11, Package: 0x12 };
const DEVICE_OP = [0x5b, 0x82];
const NamePrefix = { Dual: 0x2e, Multi: 0x2f };
const INTEGERS = [
  [0x0a, field.u8],
  [0x0b, field.u16],
  [0x0c, field.u32],
  [0x0e, field.u53],
] as const;

/** Terms, or raw bytes, one after another. */
export const join = (...parts: (Aml | number[])[]): Buffer =>
  Buffer.concat(parts.map((part) => Uint8Array.from(part)));

/** An opcode, a PkgLength, which counts itself (section 20.2.4), and a body. */
export function block(opcode: number[], ...parts: (Aml | number[])[]): Aml {
  const body = join(...parts);
  if (body.length < 63) return join(opcode, [body.length + 1], body);
  let extra = 1;
  while (body.length + extra + 1 >= 2 ** (4 + 8 * extra)) extra++;
  const length = body.length + extra + 1;
  const rest = Array.from({ length: extra }, (_, i) => length >>> (4 + 8 * i));
  return join(opcode, [(extra << 6) | (length & 0xf), ...rest], body);
}

/** A path such as `\_SB.PCI0`. */
export function path(text: string): Aml {
  const root = text.startsWith('\\') ? '\\' : '';
  const segments = text.slice(root.length).split('.');
  if (!segments.every((segment) => /^[A-Z_][A-Z0-9_]{0,3}$/.test(segment))) {
    throw new RangeError(`'${text}' is no ACPI name`);
  }
  const { length } = segments;
  const prefix = length === 1 ? [] : length === 2 ? [NamePrefix.Dual] : [NamePrefix.Multi, length];
  const names = segments.map((segment) => Buffer.from(segment.padEnd(4, '_')));
  return join(Buffer.from(root), prefix, ...names);
}

export function integer(value: number): Aml {
  // Zero and One are opcodes of their own.
  if (value <= 1) return Uint8Array.of(value);
  const [prefix, type] = INTEGERS.find(([, { size }]) => value < 2 ** (8 * size))!;
  const bytes = new Uint8Array(type.size);
  type.write(bytes, 0, value);
  return join([prefix], bytes);
}

export function string(text: string): Aml {
  return join([Op.String], Buffer.from(text, 'ascii'), [0]);
}

export function buffer(bytes: Uint8Array): Aml {
  return block([Op.Buffer], integer(bytes.length), bytes);
}

export function list(...elements: Aml[]): Aml {
  return block([Op.Package], [elements.length], ...elements);
}

export function name(text: string, value: Aml): Aml {
  return join([Op.Name], path(text), value);
}

export function scope(text: string, ...terms: Aml[]): Aml {
  return block([Op.Scope], path(text), ...terms);
}

export function device(text: string, ...terms: Aml[]): Aml {
  return block(DEVICE_OP, path(text), ...terms);
}

/** An ID such as `PNP0501`: three letters of five bits, then four hex digits (section 19.3.4). */
export function eisaId(id: string): Aml {
  const vendor = Buffer.from(id.slice(0, 3)).reduce((all, c) => (all << 5) | (c & 0x1f), 0);
  const bytes = Buffer.from(vendor.toString(16).padStart(4, '0') + id.slice(3), 'hex');
  return integer(bytes.readUInt32LE());
}
