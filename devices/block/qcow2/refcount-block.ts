/** One cluster of reference counts, of 1 to 64 bits each. */
export class RefcountBlock {
  private readonly bits: number;

  constructor(
    readonly bytes: Buffer,
    order: number,
  ) {
    this.bits = 2 ** order;
  }

  /** A count past 2^48 is given as `Infinity`: no image has that many references. */
  get(index: number): number {
    const { bits, bytes } = this;
    const at = Math.floor((index * bits) / 8);
    if (bits < 8) return (bytes[at]! >> ((index * bits) % 8)) & (2 ** bits - 1);
    if (bits < 64) return bytes.readUIntBE(at, bits / 8);
    return bytes.readUInt16BE(at) === 0 ? bytes.readUIntBE(at + 2, 6) : Infinity;
  }

  set(index: number, count: number): void {
    const { bits, bytes } = this;
    const at = Math.floor((index * bits) / 8);
    if (bits < 8) {
      const shift = (index * bits) % 8;
      bytes[at] = (bytes[at]! & ~((2 ** bits - 1) << shift)) | (count << shift);
    } else if (bits < 64) {
      bytes.writeUIntBE(count, at, bits / 8);
    } else if (count !== Infinity) {
      bytes.writeBigUInt64BE(BigInt(count), at);
    }
  }
}
