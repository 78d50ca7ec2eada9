// A schema as plain data, for whatever is derived from it: documents, messages, checks of spelling.
import * as v from 'valibot';

/** What a value looks like. `any` is not looked into. */
export type Shape =
  | { readonly kind: 'string' | 'boolean' | 'any' }
  | { readonly kind: 'integer'; readonly least: number; readonly most: number }
  | { readonly kind: 'choice'; readonly options: readonly string[] }
  | { readonly kind: 'list'; readonly item: Shape }
  | { readonly kind: 'map'; readonly item: Shape }
  | GroupShape;

export interface GroupShape {
  readonly kind: 'group';
  /** The same object wherever this group is used. */
  readonly identity: object;
  readonly fields: readonly Field[];
}

export interface Field {
  readonly name: string;
  readonly shape: Shape;
  readonly required: boolean;
  readonly nullable: boolean;
  readonly initial: unknown;
  /** It is for a feature that we lack: anything but its default is refused. */
  readonly lacking: boolean;
}

/** The members of valibot's schemas and actions that say what they take. */
interface Parts {
  readonly type: string;
  readonly wrapped?: Parts;
  readonly pipe?: readonly Parts[];
  readonly entries?: Readonly<Record<string, Parts>>;
  readonly item?: Parts;
  readonly value?: Parts;
  readonly options?: readonly string[];
  readonly requirement?: unknown;
  readonly default?: unknown;
}

const unwrap = (schema: Parts): Parts => (schema.wrapped ? unwrap(schema.wrapped) : schema);

function bound(schema: Parts, type: string): number | undefined {
  const steps = schema.pipe ?? [];
  const own = steps.findLast((step) => step.type === type)?.requirement as number | undefined;
  return own ?? (steps[0] && bound(steps[0], type));
}

function fieldOf([name, schema]: [string, Parts]): Field {
  return {
    name,
    shape: describe(schema),
    required: schema.type !== 'optional',
    nullable: schema.type === 'nullable',
    initial: schema.default,
    lacking: 'lacking' in v.getMetadata(unwrap(schema) as v.GenericSchema),
  };
}

function describe(outer: Parts): Shape {
  const schema = unwrap(outer);
  const { type, entries, item, value, options = [] } = schema;
  if (entries) {
    return { kind: 'group', identity: entries, fields: Object.entries(entries).map(fieldOf) };
  }
  if (item) return { kind: 'list', item: describe(item) };
  if (value) return { kind: 'map', item: describe(value) };
  if (type === 'picklist') return { kind: 'choice', options };
  if (type !== 'number') return { kind: type === 'string' || type === 'boolean' ? type : 'any' };
  const [least = 0, most = Number.MAX_SAFE_INTEGER] = ['min_value', 'max_value'].map((name) =>
    bound(schema, name),
  );
  return { kind: 'integer', least, most };
}

export function shapeOf(schema: v.GenericSchema): Shape {
  return describe(schema);
}
