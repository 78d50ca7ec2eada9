// Turns a flag's text into JSON. The schema says which keys there are, and of what type.
import * as v from 'valibot';
import { UsageError } from '../../base/errors.js';
import { parseSize } from '../../base/size.js';
import { suggest } from '../../base/suggest.js';
import { parseOptionList } from './option-list.js';

export type Json = Record<string, unknown>;

/** How one flag differs from its part of the JSON. */
export interface FlagSyntax {
  readonly schema: v.GenericSchema & { readonly entries: v.ObjectEntries };
  /** The JSON field of each key that is not named after its field. Dots lead to an inner one. */
  readonly keys?: Readonly<Record<string, string>>;
  /** The field that a word with no `=` sets. */
  readonly bare?: string;
  /** The field that gathers keys which the schema does not have. */
  readonly rest?: string;
  /** Adds the defaults that the flag has and the JSON has not. */
  readonly complete?: (given: Json) => Json;
}

const BOOLEANS = new Map(Object.entries({ on: true, true: true, off: false, false: false }));
const CHOICE_ALIASES = new Map(Object.entries({ vhd: 'FixedVhd', vmdk: 'FlatVmdk' }));

const squash = (name: string): string => name.replace(/[-_]/g, '').toLowerCase();
const camelCase = (key: string): string =>
  key.replace(/[-_]([a-z0-9])/g, (_, letter: string) => letter.toUpperCase());

/** Text that does not fit is left as it is, for the schema to refuse. */
export function fromText(schema: v.GenericSchema, text: string): unknown {
  if ('wrapped' in schema) return fromText(schema.wrapped as v.GenericSchema, text);
  if (schema.type === 'boolean') return BOOLEANS.get(text.toLowerCase()) ?? text;
  if (schema.type === 'number') {
    if ('unit' in v.getMetadata(schema)) return parseSize(text);
    return /^\d+$/.test(text) ? Number(text) : text;
  }
  if ('item' in schema) {
    const items = text.replace(/^\[(.*)\]$/, '$1').split(',');
    return items.map((item) => fromText(schema.item as v.GenericSchema, item.trim()));
  }
  if ('entries' in schema) {
    // A set of switches is written as the list of those that are on.
    const names = [...parseOptionList(text.replace(/^\[(.*)\]$/, '$1')).keys()];
    const known = Object.keys(schema.entries as object);
    const unknown = names.find((name) => !known.includes(name));
    if (unknown) throw new UsageError(`unknown name '${unknown}': ${suggest(unknown, known)}`);
    return Object.fromEntries(names.map((name) => [name, true]));
  }
  if (!('options' in schema)) return text;
  const match = (schema.options as string[]).find((option) => squash(option) === squash(text));
  return match ?? CHOICE_ALIASES.get(text) ?? text;
}

function setField(json: Json, schema: v.GenericSchema, path: string[], text: string): void {
  const [name = '', ...inner] = path;
  const { entries } = ('wrapped' in schema ? schema.wrapped : schema) as FlagSyntax['schema'];
  if (inner.length === 0) json[name] = fromText(entries[name]!, text);
  else setField((json[name] ??= {}) as Json, entries[name]!, inner, text);
}

/** Reads one `key=value,...` as the JSON that `syntax.schema` describes. */
export function parseFlagValue(syntax: FlagSyntax, text: string): Json {
  const { schema, keys = {}, bare, rest, complete = (given: Json) => given } = syntax;
  const renamed = [...Object.values(keys).map((name) => name.split('.')[0]), bare, rest];
  const plain = Object.keys(schema.entries).filter((name) => !renamed.includes(name));
  const fields = new Map([...plain.map((name) => [name, name] as const), ...Object.entries(keys)]);
  const json: Json = {};
  const others = new Map<string, string>();
  for (const [key, value] of parseOptionList(text)) {
    const name = fields.get(key);
    if (value === undefined) {
      if (name || !bare) throw new UsageError(`'${key}' is not KEY=VALUE: ${hintFor(key, plain)}`);
      if (bare in json) throw new UsageError(`'${key}' is a second ${bare}: keep one`);
      json[bare] = fromText(schema.entries[bare]!, key);
    } else if (!name && !rest) {
      throw new UsageError(`unknown key '${key}': ${suggest(key, [...fields.keys()])}`);
    } else if (value !== '') {
      if (name) setField(json, schema, name.split('.'), value);
      else others.set(camelCase(key), value);
    }
  }
  return complete(rest ? { ...json, [rest]: Object.fromEntries(others) } : json);
}

/** The likely meaning of a lone word: a key without its value, or the main value without its key. */
function hintFor(word: string, keys: readonly string[]): string {
  if (keys.includes(word)) return `write ${word}=VALUE`;
  const main = ['path', 'module', 'size', 'src'].find((key) => keys.includes(key));
  return main ? `write ${main}=${word}` : 'see --help';
}
