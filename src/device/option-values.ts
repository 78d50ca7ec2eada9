import { messageOf, UsageError } from '../base/errors.js';
import { suggest } from '../base/suggest.js';
import type { Option } from './option.js';

/** A device's options, by their camelCase names. */
export type OptionSchema = Readonly<Record<string, Option<unknown>>>;

/** What a definition is given. */
export type OptionValues<Schema extends OptionSchema> = {
  readonly [Name in keyof Schema]: ReturnType<Schema[Name]['parse']>;
};

/** What a user gives: values, or text that stands for them. */
export type OptionInput<Schema extends OptionSchema = OptionSchema> = {
  readonly [Name in keyof Schema]?: OptionValues<Schema>[Name] | string;
};

/** `numQueues` as it is typed: `num-queues`. */
export function typedName(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
}

/** The schema's name for a key, which may be written `numQueues`, `num-queues` or `num_queues`. */
export function findOption(schema: OptionSchema, key: string): string | undefined {
  const wanted = typedName(key).replaceAll('_', '-');
  return Object.keys(schema).find((name) => typedName(name) === wanted);
}

export function parseOptions<Schema extends OptionSchema>(
  schema: Schema,
  input: object,
): OptionValues<Schema> {
  const values: Record<string, unknown> = {};
  for (const [key, value] of Object.entries(input)) {
    if (value === undefined) continue;
    const name = findOption(schema, key);
    if (name === undefined) {
      const remedy = suggest(key, Object.keys(schema).map(typedName));
      throw new UsageError(`unknown option ${key}: ${remedy}`);
    }
    try {
      values[name] = schema[name]!.parse(value);
    } catch (cause) {
      throw new UsageError(`option ${typedName(name)}: ${messageOf(cause)}`, { cause });
    }
  }
  for (const [name, declared] of Object.entries(schema)) {
    values[name] ??= declared.default;
    if (declared.required && values[name] === undefined) {
      throw new UsageError(`option ${typedName(name)} is required: ${declared.description}`);
    }
  }
  return values as OptionValues<Schema>;
}
