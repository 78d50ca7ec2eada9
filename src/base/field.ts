import { BelltrapError } from './errors.js';

/**
 * One member of a binary layout. `struct` checks bounds before it calls these. `bytes` may be guest
 * memory: use only the `size` bytes from `at`, and read a value once.
 */
export interface Field<Value, Input = Value> {
  readonly size: number;
  read(bytes: Uint8Array, at: number): Value;
  write(bytes: Uint8Array, at: number, value: Input): void;
}

export class LayoutError extends BelltrapError<'TOO_SHORT' | 'OUT_OF_RANGE'> {}

const u8: Field<number> = {
  size: 1,
  read: (b, at) => b[at]!,
  write: (b, at, value) => void (b[at] = value),
};

const u16: Field<number> = {
  size: 2,
  read: (b, at) => b[at]! | (b[at + 1]! << 8),
  write(b, at, value) {
    b[at] = value;
    b[at + 1] = value >>> 8;
  },
};

const i32: Field<number> = {
  size: 4,
  read: (b, at) => b[at]! | (b[at + 1]! << 8) | (b[at + 2]! << 16) | (b[at + 3]! << 24),
  write(b, at, value) {
    b[at] = value;
    b[at + 1] = value >>> 8;
    b[at + 2] = value >>> 16;
    b[at + 3] = value >>> 24;
  },
};

const u32: Field<number> = { ...i32, read: (b, at) => i32.read(b, at) >>> 0 };

const u53: Field<number> = {
  size: 8,
  read(b, at) {
    const high = u32.read(b, at + 4);
    if (high >= 2 ** 21) throw new LayoutError('OUT_OF_RANGE', 'a 64-bit value is past 2^53');
    return high * 2 ** 32 + u32.read(b, at);
  },
  write(b, at, value) {
    i32.write(b, at, value);
    i32.write(b, at + 4, Math.floor(value / 2 ** 32));
  },
};

const u64: Field<bigint, bigint | number> = {
  size: 8,
  read: (b, at) => (BigInt(u32.read(b, at + 4)) << 32n) | BigInt(u32.read(b, at)),
  write(b, at, value) {
    if (typeof value === 'number') {
      u53.write(b, at, value);
    } else {
      i32.write(b, at, Number(value & 0xffff_ffffn));
      i32.write(b, at + 4, Number((value >> 32n) & 0xffff_ffffn));
    }
  },
};

const i64: Field<bigint, bigint | number> = {
  ...u64,
  read: (b, at) => BigInt.asIntN(64, u64.read(b, at)),
};

/** The same integer, most significant byte first. */
function bigEndian<Value, Input>(inner: Field<Value, Input>): Field<Value, Input> {
  const { size } = inner;
  const scratch = new Uint8Array(size);
  return {
    size,
    read(b, at) {
      for (let i = 0; i < size; i++) scratch[i] = b[at + size - 1 - i]!;
      return inner.read(scratch, 0);
    },
    write(b, at, value) {
      inner.write(scratch, 0, value);
      for (let i = 0; i < size; i++) b[at + size - 1 - i] = scratch[i]!;
    },
  };
}

function checkFits(length: number, room: number): void {
  if (length > room) throw new LayoutError('OUT_OF_RANGE', `${length} items exceed ${room}`);
}

/** Raw bytes. Reading copies them; writing pads with zeros. */
function bytes(size: number): Field<Uint8Array> {
  return {
    size,
    read: (b, at) => new Uint8Array(b.subarray(at, at + size)),
    write(b, at, value) {
      checkFits(value.length, size);
      b.fill(0, at + value.length, at + size).set(value, at);
    },
  };
}

/** UTF-8 text, padded with zeros. */
function text(size: number): Field<string> {
  const raw = bytes(size);
  return {
    size,
    read: (b, at) => Buffer.from(raw.read(b, at)).toString().split('\0', 1)[0]!,
    write: (b, at, value) => raw.write(b, at, Buffer.from(value)),
  };
}

function array<Value, Input>(
  item: Field<Value, Input>,
  count: number,
): Field<Value[], readonly Input[]> {
  return {
    size: item.size * count,
    read: (b, at) => Array.from({ length: count }, (_, i) => item.read(b, at + i * item.size)),
    write(b, at, values) {
      checkFits(values.length, count);
      values.forEach((value, i) => item.write(b, at + i * item.size, value));
    },
  };
}

/** Bytes that are skipped. */
function pad(size: number): Field<undefined> {
  return { size, read: () => undefined, write: () => undefined };
}

/**
 * The kinds of field, little-endian unless wrapped in `bigEndian`. `u64` is a `bigint`; `u53` is
 * the same eight bytes as a `number`, and refuses a value that a number would round.
 */
export const field = { u8, u16, u32, i32, u53, u64, i64, bigEndian, bytes, text, array, pad };
