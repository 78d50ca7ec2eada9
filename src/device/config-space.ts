import type { Fields, Struct, StructInput, StructValue } from '../base/struct.js';
import { DeviceError } from './errors.js';

export interface ConfigSpaceOptions<F extends Fields> {
  /** The fields that the driver may write. A reset puts them back as they were first. */
  readonly writable?: readonly (keyof F & string)[];
  /** Called after the driver has written to a field. */
  readonly onWrite?: (name: keyof F & string) => void;
}

/** A config space, whatever its layout: what the runtime needs of one. */
export interface ConfigBytes {
  readonly size: number;
  /** @internal */
  onChange: (() => void) | undefined;
  /** @internal */
  read(offset: number, length: number): Uint8Array;
  /** @internal */
  write(offset: number, data: Uint8Array): void;
  /** @internal */
  restore(saved?: Uint8Array): void;
}

/** A device's config space: a declared layout, and its present values. */
export class ConfigSpace<F extends Fields> implements ConfigBytes {
  readonly size: number;
  /** @internal */
  onChange: (() => void) | undefined;
  private readonly bytes: Buffer;
  private readonly initial: Uint8Array;

  constructor(
    private readonly layout: Struct<F>,
    values: StructInput<F>,
    private readonly options: ConfigSpaceOptions<F> = {},
  ) {
    this.size = layout.size;
    this.bytes = layout.encode(values);
    this.initial = Uint8Array.from(this.bytes);
  }

  get values(): StructValue<F> {
    return this.layout.read(this.bytes);
  }

  /** Changes fields, and tells the driver if that made a difference, unless `silent`. */
  update(values: StructInput<F>, { silent = false } = {}): void {
    const next = Buffer.from(this.bytes);
    this.layout.write(next, 0, values);
    if (next.equals(this.bytes)) return;
    next.copy(this.bytes);
    if (!silent) this.onChange?.();
  }

  /** @internal */
  read(offset: number, length: number): Uint8Array {
    this.checkAccess(offset, length);
    return Uint8Array.from(this.bytes.subarray(offset, offset + length));
  }

  /** @internal Bytes outside the writable fields are ignored, as hardware would. */
  write(offset: number, data: Uint8Array): void {
    this.checkAccess(offset, data.length);
    for (const name of this.copyWritable(offset, data)) this.options.onWrite?.(name);
  }

  /** @internal Sets the driver's fields from a saved space, or as they were first. */
  restore(saved = this.initial): void {
    this.copyWritable(0, saved);
  }

  private copyWritable(offset: number, data: Uint8Array): (keyof F & string)[] {
    return (this.options.writable ?? []).filter((name) => {
      const at = this.layout.offsets[name];
      const start = Math.max(at, offset);
      const end = Math.min(at + this.layout.fields[name]!.size, offset + data.length);
      if (start < end) this.bytes.set(data.subarray(start - offset, end - offset), start);
      return start < end;
    });
  }

  private checkAccess(offset: number, length: number): void {
    if (offset >= 0 && length >= 0 && offset + length <= this.size) return;
    const message = `${length} bytes at ${offset} are outside a config space of ${this.size}`;
    throw new DeviceError('BAD_CONFIG_ACCESS', message);
  }
}
