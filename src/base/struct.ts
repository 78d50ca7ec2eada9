import { type Field, LayoutError } from './field.js';
import { fieldSource } from './field-source.js';

export type Fields = Record<string, Field<unknown, never>>;
/** What reading a layout gives. */
export type StructValue<F extends Fields> = { [K in keyof F]: ReturnType<F[K]['read']> };
/** What writing a layout takes: fields that are left out stay as they are. */
export type StructInput<F extends Fields> = { [K in keyof F]?: Parameters<F[K]['write']>[2] };

/** A binary layout with named fields. It is a `Field` itself, so layouts nest. */
export interface Struct<F extends Fields> extends Field<StructValue<F>, StructInput<F>> {
  readonly fields: F;
  readonly offsets: { readonly [K in keyof F]: number };
  read(bytes: Uint8Array, at?: number): StructValue<F>;
  /** A new buffer, with zeros in the fields that are left out. */
  encode(value: StructInput<F>): Buffer;
}

type Codec<F extends Fields> = Pick<Struct<F>, 'read' | 'write'>;

function tooShort(size: number, bytes: Uint8Array, at: number): never {
  throw new LayoutError('TOO_SHORT', `${size} bytes at ${at} do not fit in ${bytes.length}`);
}

/**
 * One loop for all layouts would make every call in it megamorphic, some ten times slower than
 * straight-line code for each. Only field names and offsets enter the text, never data.
 */
function compile<F extends Fields>(
  fields: F,
  offsets: Record<string, number>,
  size: number,
): Codec<F> {
  const members = Object.entries(fields).map(([name, member], i) => {
    const key = JSON.stringify(name);
    const { read, write } = fieldSource(member, `f${i}`, offsets[name]!);
    return { read: `${key}: ${read}`, write: `if ((x = v[${key}]) !== undefined) { ${write} }` };
  });
  const check = `if (!(at >= 0 && at + ${size} <= b.length)) tooShort(${size}, b, at);`;
  const body = `return {
    read(b, at = 0) { ${check} return { ${members.map((member) => member.read).join(', ')} }; },
    write(b, at, v) { let x; ${check} ${members.map((member) => member.write).join(' ')} },
  }`;
  // eslint-disable-next-line @typescript-eslint/no-implied-eval -- see above
  const make = new Function('tooShort', ...members.map((_, i) => `f${i}`), body);
  return (make as (...all: unknown[]) => Codec<F>)(tooShort, ...Object.values(fields));
}

/** Declares a packed layout: fields follow each other, and padding is written out with `pad`. */
export function struct<F extends Fields>(fields: F): Struct<F> {
  const offsets: Record<string, number> = {};
  let size = 0;
  for (const [name, member] of Object.entries(fields)) {
    offsets[name] = size;
    size += member.size;
  }
  let codec: Codec<F> | undefined;
  // Compiled at first use. The result replaces the two stubs, which all layouts share, so that V8
  // can inline it into its callers.
  const compiled = (): Codec<F> =>
    Object.assign(layout, (codec ??= compile(fields, offsets, size)));
  const layout: Struct<F> = {
    size,
    fields,
    offsets: offsets as Struct<F>['offsets'],
    read: (bytes, at) => compiled().read(bytes, at),
    write: (bytes, at, value) => compiled().write(bytes, at, value),
    encode(value) {
      const bytes = Buffer.alloc(size);
      layout.write(bytes, 0, value);
      return bytes;
    },
  };
  return layout;
}
