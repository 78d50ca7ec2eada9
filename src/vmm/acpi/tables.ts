// The frame of ACPI's tables (ACPI 6.4, section 5.2).
import { field } from '../../base/field.js';
import { alignUp } from '../../base/size.js';
import { struct } from '../../base/struct.js';

const TableHeader = struct({
  signature: field.text(4),
  length: field.u32,
  revision: field.u8,
  checksum: field.u8,
  oem: field.text(6),
  oemTable: field.text(8),
  oemRevision: field.u32,
  creator: field.text(4),
  creatorRevision: field.u32,
});
const RootPointer = struct({
  signature: field.text(8),
  checksum: field.u8,
  oem: field.text(6),
  revision: field.u8,
  rsdt: field.u32,
  length: field.u32,
  xsdt: field.u53,
  extendedChecksum: field.u8,
  reserved: field.pad(3),
});
const XsdtEntry = struct({ address: field.u53 });

const OEM = 'BELLTR';
const ALIGNMENT = 16;

/** The byte that makes `bytes` add up to zero. */
function checksum(bytes: Uint8Array): number {
  return -bytes.reduce((sum, byte) => sum + byte, 0) & 0xff;
}

/** A whole table: header, body and checksum. */
export function table(signature: string, revision: number, ...body: Uint8Array[]): Buffer {
  const bytes = Buffer.concat([Buffer.alloc(TableHeader.size), ...body]);
  const maker = { oem: OEM, oemTable: 'BELLTRAP', oemRevision: 1, creator: 'BELL' };
  TableHeader.write(bytes, 0, { signature, length: bytes.length, revision, ...maker });
  TableHeader.write(bytes, 0, { checksum: checksum(bytes) });
  return bytes;
}

/** Lays tables out after a root pointer, which is at `base`. */
export class AcpiImage {
  private readonly placed: { address: number; bytes: Uint8Array }[] = [];
  private free: number;

  constructor(private readonly base: number) {
    this.free = alignUp(base + RootPointer.size, ALIGNMENT);
  }

  /** Gives the table's address. */
  add(bytes: Uint8Array): number {
    const address = this.free;
    this.placed.push({ address, bytes });
    this.free = alignUp(address + bytes.length, ALIGNMENT);
    return address;
  }

  /** Adds `tables` and the XSDT that lists them, and gives all that is to be at `base`. */
  finish(tables: readonly Uint8Array[]): Buffer {
    const entries = tables.map((bytes) => XsdtEntry.encode({ address: this.add(bytes) }));
    const xsdt = this.add(table('XSDT', 1, ...entries));
    const image = Buffer.alloc(this.free - this.base);
    const { size: length, offsets } = RootPointer;
    RootPointer.write(image, 0, { signature: 'RSD PTR ', oem: OEM, revision: 2, length, xsdt });
    RootPointer.write(image, 0, { checksum: checksum(image.subarray(0, offsets.length)) });
    RootPointer.write(image, 0, { extendedChecksum: checksum(image.subarray(0, length)) });
    for (const { address, bytes } of this.placed) image.set(bytes, address - this.base);
    return image;
  }
}
