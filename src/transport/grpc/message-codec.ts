// Encodes and decodes by walking a schema. protobufjs can do that too, but writes and compiles code
// for each type that it meets, which took a seventh of a device's start.
import protobuf, { type Reader, type Writer } from 'protobufjs/minimal.js';
import { type Scalar, scalarOf, Wire } from './scalars.js';
import type { FieldSchema, Outgoing, Schema } from './schema.js';

type Message = Record<string, unknown>;

/** Encodes and decodes one type of message. */
export interface MessageCodec<Decoded> {
  readonly encode: (message: Outgoing<Decoded>) => Buffer;
  readonly decode: (bytes: Uint8Array) => Decoded;
}

/** On the wire, a map is a list of these. */
function entryFields({ type }: FieldSchema): FieldSchema[] {
  return [
    { id: 1, name: 'key', type: 'string' },
    { id: 2, name: 'value', type },
  ];
}

function writeItem(writer: Writer, schema: Schema, field: FieldSchema, value: unknown): void {
  const scalar = field.shape === 'map' ? undefined : scalarOf(schema, field.type);
  writer.uint32((field.id << 3) | (scalar?.wire ?? Wire.Sized));
  if (scalar) {
    scalar.write(writer, value);
    return;
  }
  const fields = field.shape === 'map' ? entryFields(field) : schema.messages[field.type]!;
  write(writer.fork(), schema, fields, value as Message);
  writer.ldelim();
}

function write(
  writer: Writer,
  schema: Schema,
  fields: readonly FieldSchema[],
  message: Message,
): void {
  for (const field of fields) {
    const value = message[field.name];
    if (value === undefined || value === null) continue;
    const scalar = scalarOf(schema, field.type);
    if (field.shape === 'map') {
      for (const [key, item] of Object.entries(value as Message)) {
        writeItem(writer, schema, field, { key, value: item });
      }
    } else if (field.shape === undefined) {
      const isImplied = field.oneof === undefined && value === scalar?.zero;
      if (!isImplied) writeItem(writer, schema, field, value);
    } else if (scalar?.wire === Wire.Varint) {
      writer.uint32((field.id << 3) | Wire.Sized).fork();
      for (const item of value as unknown[]) scalar.write(writer, item);
      writer.ldelim();
    } else {
      for (const item of value as unknown[]) writeItem(writer, schema, field, item);
    }
  }
}

/** A message in which nothing is set. Messages within it, and members of a `oneof`, are absent. */
function blank(schema: Schema, fields: readonly FieldSchema[]): Message {
  const message: Message = {};
  for (const { name, type, shape, oneof } of fields) {
    const zero = oneof === undefined ? scalarOf(schema, type)?.zero : undefined;
    if (shape !== undefined) message[name] = shape === 'list' ? [] : {};
    else if (zero !== undefined) message[name] = zero;
  }
  return message;
}

function readList(reader: Reader, scalar: Scalar, list: unknown[]): void {
  const packed = protobuf.Reader.create(reader.bytes());
  while (packed.pos < packed.len) list.push(scalar.read(packed));
}

function readEntry(reader: Reader, schema: Schema, field: FieldSchema, map: unknown): void {
  const entry = read(reader.bytes(), schema, entryFields(field));
  const value = entry.value ?? blank(schema, schema.messages[field.type]!);
  // Assigning would take the key `__proto__` for the prototype.
  const property = { value, enumerable: true, writable: true, configurable: true };
  Object.defineProperty(map, entry.key as string, property);
}

function read(
  bytes: Uint8Array,
  schema: Schema,
  fields: readonly FieldSchema[],
  message = blank(schema, fields),
): Message {
  for (const reader = protobuf.Reader.create(bytes); reader.pos < reader.len;) {
    const tag = reader.tag();
    const [id, wire] = [tag >>> 3, tag & 7];
    const field = fields.find((each) => each.id === id);
    const scalar = field && field.shape !== 'map' ? scalarOf(schema, field.type) : undefined;
    if (field?.shape === 'list' && scalar?.wire === Wire.Varint && wire === Wire.Sized) {
      readList(reader, scalar, message[field.name] as unknown[]);
    } else if (field === undefined || wire !== (scalar?.wire ?? Wire.Sized)) {
      reader.skipType(wire, 0, id);
    } else if (field.shape === 'map') {
      readEntry(reader, schema, field, message[field.name]);
    } else {
      // A message that comes in parts is their merger.
      const earlier = field.shape ? undefined : (message[field.name] as Message | undefined);
      const value = scalar
        ? scalar.read(reader)
        : read(reader.bytes(), schema, schema.messages[field.type]!, earlier);
      for (const rival of field.oneof === undefined ? [] : fields) {
        if (rival.oneof === field.oneof) Reflect.deleteProperty(message, rival.name);
      }
      if (field.shape === 'list') (message[field.name] as unknown[]).push(value);
      else message[field.name] = value;
    }
  }
  return message;
}

/** A message's codec, by its full name. */
export function messageCodec<Decoded>(schema: Schema, name: string): MessageCodec<Decoded> {
  const fields = schema.messages[name]!;
  return {
    encode(message) {
      const writer = protobuf.Writer.create();
      write(writer, schema, fields, message as Message);
      const bytes = writer.finish();
      return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
    },
    decode: (bytes) => read(bytes, schema, fields) as Decoded,
  };
}
