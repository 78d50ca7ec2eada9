// How each protobuf type that is no message goes over the wire.
import type { Reader, Writer } from 'protobufjs/minimal.js';
import type { Schema } from './schema.js';

export const Wire = { Varint: 0, Sized: 2 } as const;

export interface Scalar {
  readonly wire: number;
  /** The value of a field that is left out. */
  readonly zero: unknown;
  read(reader: Reader): unknown;
  write(writer: Writer, value: unknown): unknown;
}

const SCALARS: Readonly<Record<string, Scalar>> = {
  bool: {
    wire: Wire.Varint,
    zero: false,
    read: (reader) => reader.bool(),
    write: (writer, value) => writer.bool(Boolean(value)),
  },
  uint32: {
    wire: Wire.Varint,
    zero: 0,
    read: (reader) => reader.uint32(),
    write: (writer, value) => writer.uint32(Number(value) >>> 0),
  },
  uint64: {
    wire: Wire.Varint,
    zero: 0n,
    read(reader) {
      const { low, high } = reader.uint64();
      return (BigInt(high >>> 0) << 32n) | BigInt(low >>> 0);
    },
    write(writer, value) {
      // A device's counter may be any number at all.
      const whole = typeof value === 'bigint' ? value : nearestUint64(Number(value));
      const [low, high] = [Number(whole & 0xffff_ffffn), Number((whole >> 32n) & 0xffff_ffffn)];
      return writer.uint64({ low, high, unsigned: true });
    },
  },
  string: {
    wire: Wire.Sized,
    zero: '',
    read: (reader) => reader.stringVerify(),
    write: (writer, value) => writer.string(String(value).toWellFormed()),
  },
  bytes: {
    wire: Wire.Sized,
    zero: Buffer.alloc(0),
    read: (reader) => reader.bytes(),
    write: (writer, value) => writer.bytes(value as Uint8Array),
  },
};

function nearestUint64(value: number): bigint {
  if (value >= 2 ** 64) return 2n ** 64n - 1n;
  return value > 0 ? BigInt(Math.trunc(value)) : 0n;
}

/** Values go by name. One that a later version added stays a number. */
function enumeration(values: Readonly<Record<string, number>>): Scalar {
  const nameOf = (id: number): unknown =>
    Object.keys(values).find((name) => values[name] === id) ?? id;
  return {
    wire: Wire.Varint,
    zero: nameOf(0),
    read: (reader) => nameOf(reader.int32()),
    write: (writer, value) =>
      writer.int32(typeof value === 'number' ? value : (values[value as string] ?? 0)),
  };
}

/** Nothing, for a message. */
export function scalarOf({ enums }: Schema, type: string): Scalar | undefined {
  const values = enums[type];
  return values ? enumeration(values) : SCALARS[type];
}
