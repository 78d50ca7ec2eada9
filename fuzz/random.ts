/** Values at which arithmetic tends to go wrong. */
const EDGES = [0, 1, 2, 0x7f, 0xff, 0x100, 0xfff, 0x1000, 0x7fff, 0xffff, 0x1_0000].concat([
  0x7fff_ffff, 0x8000_0000, 0xffff_fff0, 0xffff_ffff,
]);

function mix(value: number): number {
  value = Math.imul(value ^ (value >>> 16), 0x21f0_aaad);
  value = Math.imul(value ^ (value >>> 15), 0x735a_2d97);
  return (value ^ (value >>> 15)) >>> 0;
}

/** The choices of one case. The same seed and number give the same choices. */
export class Random {
  private state: number;

  constructor(seed: number, caseNumber: number) {
    this.state = mix(mix(seed) + caseNumber);
  }

  u32(): number {
    return mix((this.state = (this.state + 0x9e37_79b9) | 0));
  }

  /** From 0 up to, but not including, `limit`. */
  below(limit: number): number {
    return this.u32() % limit;
  }

  oneIn(count: number): boolean {
    return this.below(count) === 0;
  }

  pick<T>(items: readonly T[]): T {
    return items[this.below(items.length)]!;
  }

  /** 32 bits, as often at or near an edge as anywhere else. */
  nasty(): number {
    if (this.oneIn(2)) return (this.pick(EDGES) + this.pick([0, 0, 0, 1, -1])) >>> 0;
    return this.u32() >>> this.below(32);
  }

  nasty64(): bigint {
    return (BigInt(this.oneIn(2) ? 0 : this.nasty()) << 32n) | BigInt(this.nasty());
  }

  bytes(length: number): Buffer {
    const bytes = Buffer.alloc(length);
    for (let i = 0; i < length; i++) bytes[i] = this.u32();
    return bytes;
  }

  /** A copy of something valid, with a few changes between `start` and `end`, and perhaps cut. */
  mutate(valid: Uint8Array, start = 0, end = valid.length): Buffer {
    const bytes = Buffer.from(valid);
    for (let changes = 1 + this.below(4); changes > 0 && start < end; changes--) {
      const at = start + this.below(end - start);
      const size = Math.min(this.pick([1, 2, 4]), end - at);
      if (this.oneIn(4)) bytes[at]! ^= 1 << this.below(8);
      else bytes.writeUIntLE(this.nasty() % 2 ** (8 * size), at, size);
    }
    return this.oneIn(10) ? bytes.subarray(0, this.below(bytes.length + 1)) : bytes;
  }
}
