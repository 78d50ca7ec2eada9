import * as format from './format.js';
import { Entry, Extension, ExtensionType, FeatureKind, FeatureName, Header } from './format.js';
import type { ImageFile } from './image-file.js';

/** What an image's first cluster says, checked. */
export interface ImageHeader {
  readonly version: number;
  readonly clusterBits: number;
  readonly clusterSize: number;
  /** Of the disk, in bytes. */
  readonly size: number;
  readonly l1: format.Span;
  readonly refcountTable: format.Span;
  readonly refcountOrder: number;
  readonly snapshots: number;
  readonly backing: { readonly name: string; readonly format: string | undefined } | undefined;
}

type Fields = ReturnType<typeof Header.read>;
type Extensions = Map<number, Buffer>;

const CONVERT = "convert it with 'qemu-img convert -O qcow2'";
const REPAIR = "repair it with 'qemu-img check -r all', or open it read-only";

interface Feature {
  readonly name: string;
  readonly remedy?: string;
  /** Only writing needs it. */
  readonly readable?: boolean;
}

/** By bit number. We have none of them. */
const FEATURES: Record<keyof typeof FeatureKind, readonly Feature[]> = {
  incompatible: [
    { name: 'the dirty flag', remedy: REPAIR, readable: true },
    { name: 'the corrupt flag', remedy: REPAIR, readable: true },
    { name: 'an external data file' },
    { name: 'zstd compression' },
    { name: 'extended L2 entries' },
  ],
  autoclear: [
    { name: 'persistent bitmaps', remedy: "remove them with 'qemu-img bitmap', or only read it" },
    { name: 'raw external data' },
  ],
};

/** Reads the header, and refuses an image that is malformed or that needs what we lack. */
export async function readHeader(file: ImageFile): Promise<ImageHeader> {
  const fields = checkFields(file, Header.read(await file.read({ offset: 0, length: 512 })));
  const { version, clusterBits, refcountOrder, snapshots } = fields;
  const clusterSize = 2 ** clusterBits;
  const cluster = await file.read({ offset: 0, length: clusterSize });
  const name = backingName(file, fields, cluster);
  const end = name === undefined ? clusterSize : Number(fields.backingOffset);
  const extensions = readExtensions(file, cluster.subarray(0, end), fields.headerLength);
  checkFeatures(file, fields, extensions);

  const size = Number(fields.size);
  const l1 = { offset: Number(fields.l1Offset), length: fields.l1Entries * Entry.size };
  const refcountTable = {
    offset: Number(fields.refcountTableOffset),
    length: fields.refcountTableClusters * clusterSize,
  };
  file.measure();
  if (l1.length > 0) checkTable(file, 'L1 table', l1, clusterSize, format.MAX_L1_BYTES);
  checkTable(file, 'refcount table', refcountTable, clusterSize, format.MAX_REFCOUNT_TABLE_BYTES);
  if (!Number.isSafeInteger(size) || l1BytesFor(size, clusterSize) > l1.length) {
    throw file.damaged(`its L1 table is too small for a disk of ${fields.size} bytes`);
  }
  const backingFormat = extensions.get(ExtensionType.BackingFormat)?.toString('latin1', 0, 16);
  const backing = name === undefined ? undefined : { name, format: backingFormat };
  const geometry = { version, clusterBits, clusterSize, refcountOrder };
  return { ...geometry, size, l1, refcountTable, snapshots, backing };
}

/** The length of the L1 table that a disk needs. */
export function l1BytesFor(size: number, clusterSize: number): number {
  return Math.ceil(size / (clusterSize * (clusterSize / Entry.size))) * Entry.size;
}

/** Also fills in what version 2 leaves out. */
function checkFields(file: ImageFile, fields: Fields): Fields {
  const { magic, version, clusterBits, headerLength, encryption } = fields;
  if (magic !== format.MAGIC) throw file.refuse('is no qcow2 image: check its image type');
  if (version !== 2 && version !== 3) {
    throw file.refuse(`is of qcow version ${version}, which is not supported: ${CONVERT}`);
  }
  if (clusterBits < format.MIN_CLUSTER_BITS || clusterBits > format.MAX_CLUSTER_BITS) {
    throw file.damaged(`its cluster size is 2^${clusterBits}, and not 512 bytes to 2 MiB`);
  }
  if (2 ** clusterBits < file.blockSize) {
    throw file.refuse(`has clusters under ${file.blockSize} bytes: turn direct I/O off`);
  }
  if (encryption !== 0) {
    const method = ['AES', 'LUKS'][encryption - 1] ?? `method ${encryption}`;
    throw file.refuse(`has encryption (${method}), which is not supported: ${CONVERT}`);
  }
  if (version === 2) {
    const implied = { incompatible: 0n, autoclear: 0n, refcountOrder: 4 };
    return { ...fields, ...implied, headerLength: Header.offsets.incompatible };
  }
  if (headerLength < Header.size || headerLength > 2 ** clusterBits) {
    throw file.damaged(`its header claims ${headerLength} bytes`);
  }
  if (fields.refcountOrder > 6) throw file.damaged('its refcounts are wider than 64 bits');
  return fields;
}

function backingName(file: ImageFile, fields: Fields, cluster: Buffer): string | undefined {
  const [start, length] = [Number(fields.backingOffset), fields.backingLength];
  if (start === 0 || length === 0) return undefined;
  if (length > format.MAX_BACKING_NAME || start + length > cluster.length) {
    throw file.damaged("its backing file's name is too long, or outside the header");
  }
  return cluster.toString('utf8', start, start + length);
}

function readExtensions(file: ImageFile, area: Buffer, start: number): Extensions {
  const found: Extensions = new Map();
  for (let at = start; at + Extension.size <= area.length;) {
    const { type, length } = Extension.read(area, at);
    if (type === ExtensionType.End) break;
    at += Extension.size;
    if (at + length > area.length) throw file.damaged('a header extension is too long');
    found.set(type, area.subarray(at, at + length));
    at += Math.ceil(length / 8) * 8;
  }
  return found;
}

function checkFeatures(file: ImageFile, fields: Fields, extensions: Extensions): void {
  for (const kind of ['incompatible', 'autoclear'] as const) {
    for (let bit = 0; bit < 64; bit++) {
      if (((fields[kind] >> BigInt(bit)) & 1n) === 0n) continue;
      const known = FEATURES[kind][bit];
      if (file.readOnly && (kind === 'autoclear' || known?.readable)) continue;
      const name = known?.name ?? nameInImage(extensions, FeatureKind[kind], bit);
      throw file.refuse(`has ${name}, which is not supported: ${known?.remedy ?? CONVERT}`);
    }
  }
}

/** An image can name the features that are newer than its reader. */
function nameInImage(extensions: Extensions, kind: number, bit: number): string {
  const table = extensions.get(ExtensionType.FeatureNames) ?? Buffer.alloc(0);
  for (let at = 0; at + FeatureName.size <= table.length; at += FeatureName.size) {
    const entry = FeatureName.read(table, at);
    if (entry.kind === kind && entry.bit === bit) return `the feature '${entry.name}'`;
  }
  return `the unknown feature ${bit}`;
}

function checkTable(
  file: ImageFile,
  name: string,
  { offset, length }: format.Span,
  clusterSize: number,
  limit: number,
): void {
  if (length === 0 || length > limit) throw file.damaged(`its ${name} claims ${length} bytes`);
  if (offset === 0 || offset % clusterSize !== 0 || offset + length > file.end) {
    throw file.damaged(`its ${name} is misaligned, or past the end of the file`);
  }
}
