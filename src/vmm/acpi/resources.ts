// Resource descriptors, for a device's _CRS (ACPI 6.4, section 6.4).
import { type Field, field } from '../../base/field.js';
import { struct } from '../../base/struct.js';
import type { BusRange } from '../bus/bus.js';
import { type Aml, buffer } from './aml.js';

const LargeHeader = struct({ tag: field.u8, length: field.u16 });
const IoPorts = struct({
  tag: field.u8,
  decodes16Bits: field.u8,
  minimum: field.u16,
  maximum: field.u16,
  alignment: field.u8,
  length: field.u8,
});
const FixedMemory = struct({ writable: field.u8, base: field.u32, size: field.u32 });
const Interrupt = struct({ flags: field.u8, count: field.u8, line: field.u32 });

const Tag = { Io: 0x47, End: 0x79, FixedMemory: 0x86, Word: 0x88, Interrupt: 0x89, QWord: 0x8a };
const InterruptFlag = { Consumer: 1, Edge: 2, Shared: 8 };
const FIXED_BOUNDS = 0x0c;
const WINDOWS = {
  memory: { tag: Tag.QWord, width: field.u53, type: 0, typeFlags: 1 /* read-write */ },
  io: { tag: Tag.Word, width: field.u16, type: 1, typeFlags: 3 /* ISA and other ports */ },
  buses: { tag: Tag.Word, width: field.u16, type: 2, typeFlags: 0 },
};

function large(tag: number, body: Uint8Array): Uint8Array {
  return Buffer.concat([LargeHeader.encode({ tag, length: body.length }), body]);
}

function encodeWindow(width: Field<number>, values: Record<string, number>): Uint8Array {
  const layout = struct({
    type: field.u8,
    flags: field.u8,
    typeFlags: field.u8,
    granularity: width,
    minimum: width,
    maximum: width,
    translation: width,
    size: width,
  });
  return layout.encode(values);
}

export function resourceTemplate(...descriptors: Uint8Array[]): Aml {
  return buffer(Buffer.concat([...descriptors, Uint8Array.of(Tag.End, 0)]));
}

export function ioPorts({ base, size }: BusRange): Uint8Array {
  const range = { minimum: base, maximum: base, alignment: 1, length: size };
  return IoPorts.encode({ tag: Tag.Io, decodes16Bits: 1, ...range });
}

export function fixedMemory({ base, size }: BusRange): Uint8Array {
  return large(Tag.FixedMemory, FixedMemory.encode({ writable: 1, base, size }));
}

/** An active-high line. A level-triggered one may be shared. */
export function interrupt(line: number, trigger: 'edge' | 'level'): Uint8Array {
  const { Consumer, Edge, Shared } = InterruptFlag;
  const flags = Consumer | (trigger === 'edge' ? Edge : Shared);
  return large(Tag.Interrupt, Interrupt.encode({ flags, count: 1, line }));
}

/** A range that a bridge passes on to what is behind it. */
export function bridgeWindow(kind: keyof typeof WINDOWS, { base, size }: BusRange): Uint8Array {
  const { tag, width, ...types } = WINDOWS[kind];
  const range = { minimum: base, maximum: base + size - 1, size };
  return large(tag, encodeWindow(width, { ...types, flags: FIXED_BOUNDS, ...range }));
}
