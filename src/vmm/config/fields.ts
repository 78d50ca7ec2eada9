// The kinds of value in a VM's config. A message completes "<field> ...".
import * as v from 'valibot';

type Plain<T> = v.GenericSchema<T>;

export const text = (): Plain<string> =>
  v.pipe(v.string('must be text'), v.excludes('\0', 'cannot hold a zero byte'));

export const path = (): Plain<string> => v.pipe(text(), v.nonEmpty('cannot be empty'));

export const toggle = (initial: boolean): v.OptionalSchema<Plain<boolean>, boolean> =>
  v.optional(v.boolean('must be on or off'), initial);

export function integer(least: number, most: number): Plain<number> {
  const message = `must be a whole number from ${least} to ${most}`;
  const within = [
    v.minValue<number, number, string>(least, message),
    v.maxValue<number, number, string>(most, message),
  ] as const;
  return v.pipe(v.number(message), v.integer(message), ...within);
}

/** Bytes. In a flag it can have a unit. */
export const size = (): Plain<number> =>
  v.pipe(integer(0, Number.MAX_SAFE_INTEGER), v.metadata({ unit: 'bytes' }));

export function choice<const Options extends readonly string[]>(
  ...options: Options
): v.PicklistSchema<Options, string> {
  return v.picklist(options, `must be one of ${options.join(', ')}`);
}

export function group<const Entries extends v.ObjectEntries>(
  entries: Entries,
): v.ObjectSchema<Entries, v.ErrorMessage<v.ObjectIssue>> {
  return v.object(entries, ({ input }) =>
    input === undefined ? 'is missing' : 'must be an object',
  );
}

export function listOf<const Item extends v.GenericSchema>(
  item: Item,
): v.OptionalSchema<v.ArraySchema<Item, string>, undefined> {
  return v.optional(v.array(item, 'must be a list'));
}

const LACKING = 'is not supported: leave it out';

/** An option of Cloud Hypervisor's for a feature that we lack. Only its default is taken. */
export function lacking<T>(schema: Plain<T>, initial: T): v.OptionalSchema<Plain<T>, T> {
  const isDefault = v.check<T, string>((value) => value === initial, LACKING);
  return v.optional(v.pipe(schema, isDefault, v.metadata({ lacking: true })), initial);
}

export const lackingToggle = (): v.OptionalSchema<Plain<boolean>, boolean> =>
  lacking(toggle(false).wrapped, false);

/** Likewise, for one that is unset by default. An empty list counts as unset. */
export function absent(): v.OptionalSchema<Plain<unknown>, undefined> {
  const isEmpty = (value: unknown): boolean => Array.isArray(value) && value.length === 0;
  return v.optional(v.pipe(v.unknown(), v.check(isEmpty, LACKING), v.metadata({ lacking: true })));
}

/** An option that only tunes. It is taken, whatever it says, and has no effect. */
export const hint = (): v.OptionalSchema<Plain<unknown>, undefined> => v.optional(v.unknown());
