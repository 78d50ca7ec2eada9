import type { Field } from '../../base/field.js';
import type { Fields, Struct } from '../../base/struct.js';
import type { Access } from './bus.js';

/** A register of up to 32 bits. Without `get` it reads as 0; without `set` it is read-only. */
export interface Register {
  get?(): number;
  set?(value: number): Access;
}

/** Copies the bytes that two windows on one address space have in common. */
export function copyOverlap(from: Uint8Array, fromAt: number, to: Uint8Array, toAt: number): void {
  const end = Math.min(fromAt + from.length, toAt + to.length);
  for (let at = Math.max(fromAt, toAt); at < end; at++) to[at - toAt] = from[at - fromAt]!;
}

interface Placed {
  readonly at: number;
  readonly field: Field<number>;
  readonly register: Register;
}

/** Serves a layout's fields as registers, to accesses of any width and alignment. */
export class RegisterBlock<F extends Fields> {
  private readonly placed: Placed[] = [];

  constructor(layout: Struct<F>, registers: { readonly [K in keyof F]?: Register }) {
    for (const [name, field] of Object.entries(layout.fields)) {
      const [at, register] = [layout.offsets[name]!, registers[name]];
      if (register) this.placed.push({ at, register, field: field as Field<number> });
    }
  }

  read(offset: number, data: Uint8Array): void {
    data.fill(0);
    for (const each of this.touched(offset, data))
      copyOverlap(bytesOf(each), each.at, data, offset);
  }

  write(offset: number, data: Uint8Array): Access {
    const waits: Promise<void>[] = [];
    for (const each of this.touched(offset, data)) {
      const bytes = bytesOf(each);
      copyOverlap(data, offset, bytes, each.at);
      const access = each.register.set?.(each.field.read(bytes, 0));
      if (access instanceof Promise) waits.push(access);
    }
    if (waits.length > 0) return Promise.all(waits).then(() => undefined);
  }

  private touched(offset: number, { length }: Uint8Array): Placed[] {
    return this.placed.filter(({ at, field }) => at < offset + length && offset < at + field.size);
  }
}

function bytesOf({ field, register }: Placed): Uint8Array {
  const bytes = new Uint8Array(field.size);
  field.write(bytes, 0, register.get?.() ?? 0);
  return bytes;
}
