// Between the JSON of the schemas and the messages of proto/vmm.proto, which follows them.
import type { Field, Shape } from '../../vmm/config/shape.js';

type Json = Record<string, unknown>;

/** A field's name in protobufjs. */
const keyOf = (name: string): string =>
  name.replace(/_([a-z])/g, (_, letter: string) => letter.toUpperCase());

/** `VirtioMem` of `hotplug_method` is `HOTPLUG_METHOD_VIRTIO_MEM`. */
export const enumValueOf = (field: string, option: string): string =>
  `${field}_${option.replace(/\B[A-Z]/g, '_$&')}`.toUpperCase();

/** Whether the message has this field. What is refused or has no effect is left out. */
export function isCarried({ shape, lacking }: Field): boolean {
  if (shape.kind === 'group') return shape.fields.some(isCarried);
  return !lacking && (shape.kind === 'list' ? shape.item : shape).kind !== 'any';
}

/** Whether zero and unset differ. Such a field is in a `oneof`; any other is unset when zero. */
export function needsPresence({ shape, required, initial }: Field): boolean {
  if (shape.kind === 'boolean') return initial === true;
  return shape.kind === 'integer' && !required && shape.least === 0 && initial !== 0;
}

const mapValues = (map: unknown, convert: (value: unknown) => unknown): Json =>
  Object.fromEntries(Object.entries(map as Json).map(([key, value]) => [key, convert(value)]));

function encode(shape: Shape, value: unknown, name: string): unknown {
  switch (shape.kind) {
    case 'choice':
      return enumValueOf(name, value as string);
    case 'list':
      return (value as unknown[]).map((item) => encode(shape.item, item, name));
    case 'map':
      return mapValues(value, (item) => toMessage(shape.item, item));
    case 'any':
      return typeof value === 'string' ? value : JSON.stringify(value);
    case 'group': {
      const given = shape.fields.filter((field) => isCarried(field));
      const entries = given.flatMap((field) => {
        const item = (value as Json)[field.name] ?? undefined;
        return item === undefined
          ? []
          : [[keyOf(field.name), encode(field.shape, item, field.name)]];
      });
      return Object.fromEntries(entries);
    }
    default:
      return value;
  }
}

/** A map cannot stand alone or in another, so there it is the `values` of a message. */
export function toMessage(shape: Shape, value: unknown): unknown {
  const message = encode(shape, value, '');
  return shape.kind === 'map' ? { values: message } : message;
}

function isUnset(field: Field, value: unknown): boolean {
  if (value === undefined || needsPresence(field)) return value === undefined;
  const { shape, required, name } = field;
  if (shape.kind === 'choice') return value === enumValueOf(name, 'Unspecified');
  if (shape.kind === 'list') return (value as unknown[]).length === 0;
  // A number that must be given may be 0.
  return !value && !(required && shape.kind === 'integer');
}

/** A request's JSON. What does not fit is passed on, for the schema to refuse. */
export function fromMessage(shape: Shape, value: unknown, name = ''): unknown {
  switch (shape.kind) {
    case 'integer':
      return Number(value);
    case 'choice':
      return shape.options.find((option) => enumValueOf(name, option) === value) ?? value;
    case 'list':
      return (value as unknown[]).map((item) => fromMessage(shape.item, item, name));
    case 'group': {
      const entries = shape.fields.flatMap((field) => {
        const item = (value as Json)[keyOf(field.name)];
        return isUnset(field, item)
          ? []
          : [[field.name, fromMessage(field.shape, item, field.name)]];
      });
      return Object.fromEntries(entries);
    }
    default:
      return value;
  }
}
