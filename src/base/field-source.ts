import { type Field, field } from './field.js';

/** JavaScript that reads a field of the bytes `b` from `at` on, and that writes `x` there. */
interface FieldSource {
  readonly read: string;
  readonly write: string;
}

const NARROW: readonly unknown[] = [field.u8, field.u16, field.u32, field.i32];
const WIDE: readonly unknown[] = [field.u53, field.u64, field.i64];

function eachByte(count: number, text: (byte: number) => string): string[] {
  return Array.from({ length: count }, (_, byte) => text(byte));
}

function load(offset: number, count: number): string {
  return `(${eachByte(count, (i) => `b[at + ${offset + i}] << ${8 * i}`).join(' | ')})`;
}

function store(offset: number, count: number): string {
  return eachByte(count, (i) => `b[at + ${offset + i}] = x >>> ${8 * i};`).join(' ');
}

/**
 * The code for one member of a struct, which is called `name` there. Integers are spelled out: V8
 * inlines only so many calls into one function, and a large layout has more.
 */
export function fieldSource(
  member: Field<unknown, never>,
  name: string,
  offset: number,
): FieldSource {
  const read = `${name}.read(b, at + ${offset})`;
  const write = `${name}.write(b, at + ${offset}, x);`;
  if (NARROW.includes(member)) {
    const value = load(offset, member.size);
    return {
      read: member === field.u32 ? `${value} >>> 0` : value,
      write: store(offset, member.size),
    };
  }
  if (!WIDE.includes(member)) return { read, write };
  const halves = `${store(offset, 4)} x = Math.floor(x / 2 ** 32); ${store(offset + 4, 4)}`;
  return { read, write: `if (typeof x === 'number') { ${halves} } else ${write}` };
}
