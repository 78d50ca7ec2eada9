// The API ignores keys that it does not know, as Cloud Hypervisor does. What people type is checked.
import { suggest } from '../../base/suggest.js';
import { isRecord, modernise } from './parse.js';
import { VmSchema } from './schema.js';
import { type Shape, shapeOf } from './shape.js';

export interface UnknownKey {
  readonly path: (string | number)[];
  readonly message: string;
}

function* search(shape: Shape, value: unknown, path: UnknownKey['path']): Generator<UnknownKey> {
  if (shape.kind === 'list' && Array.isArray(value)) {
    for (const [i, item] of value.entries()) yield* search(shape.item, item, [...path, i]);
  }
  if (shape.kind !== 'group' || !isRecord(value)) return;
  for (const [key, item] of Object.entries(value)) {
    const field = shape.fields.find(({ name }) => name === key);
    const inner = [...path, key];
    if (field) {
      yield* search(field.shape, item, inner);
    } else if (item !== undefined && item !== null) {
      yield { path: inner, message: `unknown key ${inner.join('.')}: ${remedy(shape, key)}` };
    }
  }
}

const keysOf = (shape: Shape): string[] =>
  shape.kind === 'group' ? shape.fields.flatMap(({ name, lacking }) => (lacking ? [] : name)) : [];

function remedy(shape: Shape & { kind: 'group' }, key: string): string {
  const homes = shape.fields.filter((field) => keysOf(field.shape).includes(key));
  return homes.length === 1 ? `put it in ${homes[0]!.name}` : suggest(key, keysOf(shape));
}

/** The first key of a VM's config that means nothing, with the nearest that does. */
export function findUnknownKey(config: unknown): UnknownKey | undefined {
  const [first] = search(shapeOf(VmSchema), modernise(config), []);
  return first;
}
