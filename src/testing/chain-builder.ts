export const CORRUPTIONS = [
  'bad-index',
  'bad-range',
  'bad-indirect',
  'nested-indirect',
  'readable-after-writable',
  'loop',
] as const;

/** The ways in which the kit can spoil a chain. */
export type Corruption = (typeof CORRUPTIONS)[number];

/** @internal One descriptor to be. */
export interface PlannedBuffer {
  readonly length: number;
  /** What a readable buffer holds. A writable one has none. */
  readonly data?: Uint8Array;
  /** Where it is, if the test chose. */
  readonly address?: number;
}

/** Describes a chain for a `TestQueue` or a `TestDriver`. Each buffer becomes one descriptor. */
export class ChainBuilder {
  /** @internal */
  buffers: PlannedBuffer[] = [];
  /** @internal How many buffers come before the indirect table. */
  directCount = Infinity;
  /** @internal */
  corruption: Corruption | undefined;

  /** Adds buffers for the device to read. Text is UTF-8. */
  readable(...contents: (Uint8Array | string)[]): this {
    for (const content of contents) {
      const data = typeof content === 'string' ? Buffer.from(content) : content;
      this.buffers.push({ length: data.length, data });
    }
    return this;
  }

  /** Adds buffers of these lengths for the device to write. */
  writable(...lengths: number[]): this {
    for (const length of lengths) this.buffers.push({ length });
    return this;
  }

  /** Adds a descriptor that points anywhere. The kit neither fills it nor reads it back. */
  at(address: number, length: number, { writable = false } = {}): this {
    this.buffers.push({ address, length, data: writable ? undefined : new Uint8Array() });
    return this;
  }

  /** Puts the buffers in an indirect table, except for the first `after`. */
  indirect({ after = 0 } = {}): this {
    this.directCount = after;
    return this;
  }

  /** Frames the same bytes anew: descriptors end at these offsets, and where the writable start. */
  cutAt(...offsets: number[]): this {
    const data = Buffer.concat(this.buffers.flatMap((buffer) => buffer.data ?? []));
    const total = this.buffers.reduce((sum, { length }) => sum + length, 0);
    const cuts = [...new Set([...offsets, data.length, total])].filter(
      (at) => at > 0 && at <= total,
    );
    let start = 0;
    this.buffers = cuts
      .sort((a, b) => a - b)
      .map((end) => {
        const part = end <= data.length ? data.subarray(start, end) : undefined;
        const buffer = { length: end - start, data: part };
        start = end;
        return buffer;
      });
    return this;
  }

  /** Spoils the chain, after its buffers. */
  corrupt(how: Corruption): this {
    this.corruption = how;
    return this;
  }
}

/** Begins a chain: `chain().readable(header).writable(512, 1)`. */
export function chain(): ChainBuilder {
  return new ChainBuilder();
}
