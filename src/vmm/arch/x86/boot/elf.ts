// Just enough of ELF to load a kernel, from <elf.h>.
import { field } from '../../../../base/field.js';
import { alignUp, MiB } from '../../../../base/size.js';
import { struct } from '../../../../base/struct.js';
import type { BootFile } from './boot-file.js';

export const ElfHeader = struct({
  magic: field.text(4),
  class: field.u8,
  byteOrder: field.u8,
  formatVersion: field.u8,
  identification: field.pad(9),
  type: field.u16,
  machine: field.u16,
  version: field.u32,
  entry: field.u64,
  programHeaders: field.u64,
  sectionHeaders: field.u64,
  flags: field.u32,
  headerSize: field.u16,
  programHeaderSize: field.u16,
  programHeaderCount: field.u16,
  sections: field.pad(6),
});
export const ProgramHeader = struct({
  type: field.u32,
  flags: field.u32,
  offset: field.u64,
  virtualAddress: field.u64,
  physicalAddress: field.u64,
  fileSize: field.u64,
  memorySize: field.u64,
  alignment: field.u64,
});
export const NoteHeader = struct({ nameSize: field.u32, valueSize: field.u32, type: field.u32 });

export const ELF_MAGIC = '\x7fELF';
export const X86_64 = { class: 2, byteOrder: 1, machine: 62 };
export const SegmentType = { Load: 1, Note: 4 };
const MAX_NOTE_BYTES = MiB;

/** A part of the file that is to be in memory. Past `length`, up to `size`, it is zeros. */
export interface ElfSegment {
  readonly address: number;
  readonly offset: number;
  readonly length: number;
  readonly size: number;
}

export interface ElfNote {
  readonly name: string;
  readonly type: number;
  readonly value: Buffer;
}

function* notesIn(bytes: Buffer): Generator<ElfNote> {
  for (let at = 0; at + NoteHeader.size <= bytes.length;) {
    const { nameSize, valueSize, type } = NoteHeader.read(bytes, at);
    const nameAt = at + NoteHeader.size;
    const valueAt = alignUp(nameAt + nameSize, 4);
    if (valueAt + valueSize > bytes.length) return;
    const name = field.text(nameSize).read(bytes, nameAt);
    yield { name, type, value: bytes.subarray(valueAt, valueAt + valueSize) };
    at = alignUp(valueAt + valueSize, 4);
  }
}

/** Nothing if the file is no ELF; an error if it is a damaged one, or not for x86-64. */
export function readElf(file: BootFile): { segments: ElfSegment[]; notes: ElfNote[] } | undefined {
  const magic = ElfHeader.fields.magic;
  if (file.size < magic.size || magic.read(file.read(0, magic.size), 0) !== ELF_MAGIC) return;
  const header = ElfHeader.read(file.read(0, ElfHeader.size));
  const damaged = (): Error => file.refuse('has damaged program headers: copy or build it again');
  if (!Object.entries(X86_64).every(([key, value]) => header[key as 'class'] === value)) {
    throw file.refuse('is not a 64-bit x86 ELF: use a kernel for x86-64');
  }
  if (header.programHeaderSize !== ProgramHeader.size) throw damaged();
  const table = field.array(ProgramHeader, header.programHeaderCount);
  const segments: ElfSegment[] = [];
  const notes: ElfNote[] = [];
  let noteBytes = 0;
  // A value that `Number` rounds is far past any file and any memory, and is refused as such.
  for (const each of table.read(file.read(Number(header.programHeaders), table.size), 0)) {
    const [offset, length] = [Number(each.offset), Number(each.fileSize)];
    if (each.type === SegmentType.Note) {
      if ((noteBytes += length) > MAX_NOTE_BYTES) throw damaged();
      for (const note of notesIn(file.read(offset, length))) notes.push(note);
    } else if (each.type === SegmentType.Load && each.memorySize > 0n) {
      if (each.fileSize > each.memorySize) throw damaged();
      if (length > 0) file.checkHolds(offset, length);
      const [address, size] = [Number(each.physicalAddress), Number(each.memorySize)];
      segments.push({ address, offset, length, size });
    }
  }
  segments.sort((a, b) => a.address - b.address);
  const overlaps = (each: ElfSegment, i: number): boolean =>
    each.address + each.size > (segments[i + 1]?.address ?? Infinity);
  if (segments.some(overlaps)) throw damaged();
  return { segments, notes };
}
