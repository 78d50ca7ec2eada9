import { UsageError } from '../base/errors.js';
import { parseSize } from '../base/size.js';
import { MAX_QUEUE_SIZE } from '../queue/layout.js';

/** One option of a device. Its flag and its line of `--help` are derived from it. */
export interface Option<Value, Required extends boolean = boolean> {
  readonly description: string;
  /** What `--help` shows for the value. A flag has none. */
  readonly placeholder: string | undefined;
  readonly required: Required;
  readonly default: Value | undefined;
  /** Checks a value, or text that stands for one. Throws with the reason. */
  parse(value: unknown): Value;
}

/** An option is required, unless it has a default or is `optional`. */
export interface OptionSettings<Value> {
  readonly description: string;
  readonly default?: Value;
  readonly optional?: boolean;
}

/** The option that `Settings` declares. */
export type Declared<Value, Settings> = Settings extends { optional: true }
  ? Option<Value | undefined, false>
  : Option<Value, Settings extends { default: unknown } ? false : true>;

/** An option of any type. `parse` gets what the user gave: a value, or text from a command line. */
function custom<Value, const Settings extends OptionSettings<NoInfer<Value>>>(
  placeholder: string | undefined,
  parse: (value: unknown) => Value,
  settings: Settings,
): Declared<Value, Settings> {
  const { description, default: fallback, optional } = settings;
  const required = fallback === undefined && !optional;
  const declared: Option<Value> = { description, placeholder, required, default: fallback, parse };
  return declared as Declared<Value, Settings>;
}

function refuse(value: unknown, wanted: string): never {
  throw new UsageError(`'${String(value)}' is not ${wanted}`);
}

function toText(value: unknown): string {
  return typeof value === 'string' && !value.includes('\0') ? value : refuse(value, 'text');
}

function toBoolean(value: unknown): boolean {
  if (/^(on|true)$/i.test(String(value))) return true;
  return /^(off|false)$/i.test(String(value)) ? false : refuse(value, 'on or off');
}

/** The bounds of a number, both included. */
export interface Bounds {
  readonly min?: number;
  readonly max?: number;
}

function toInteger(value: unknown, { min = 0, max = Number.MAX_SAFE_INTEGER }: Bounds): number {
  const number = /^-?(\d+|0x[\da-f]+)$/i.test(String(value)) ? Number(value) : NaN;
  if (number >= min && number <= max) return number;
  const upper = max === Number.MAX_SAFE_INTEGER ? 'up' : `to ${max}`;
  return refuse(value, `a whole number from ${min} ${upper}`);
}

function toQueueSize(value: unknown, bounds: Bounds): number {
  const size = toInteger(value, { min: 1, max: MAX_QUEUE_SIZE, ...bounds });
  return (size & (size - 1)) === 0 ? size : refuse(value, 'a power of two');
}

/** Declares a device's options. */
export const option = {
  custom,

  text: <const S extends OptionSettings<string>>(settings: S): Declared<string, S> =>
    custom('TEXT', toText, settings),

  path: <const S extends OptionSettings<string>>(settings: S): Declared<string, S> =>
    custom('PATH', (value) => toText(value) || refuse(value, 'a path'), settings),

  /** Off unless given, or unless its default says otherwise. */
  flag: (settings: Omit<OptionSettings<boolean>, 'optional'>): Option<boolean, false> =>
    custom(undefined, toBoolean, { ...settings, default: settings.default ?? false }),

  integer: <const S extends OptionSettings<number> & Bounds>(settings: S): Declared<number, S> =>
    custom('N', (value) => toInteger(value, settings), settings),

  /** A power of two that a queue can have as its size. */
  queueSize: <const S extends OptionSettings<number> & Bounds>(settings: S): Declared<number, S> =>
    custom('N', (value) => toQueueSize(value, settings), settings),

  /** Bytes, which may be typed like `512M`. */
  size: <const S extends OptionSettings<number> & Bounds>(settings: S): Declared<number, S> =>
    custom('SIZE', (value) => toInteger(parseSize(String(value)), settings), settings),

  /** One of a few words, in any case and with or without hyphens. */
  choice<const Word extends string, const S extends OptionSettings<NoInfer<Word>>>(
    words: readonly Word[],
    settings: S,
  ): Declared<Word, S> {
    const plain = (word: unknown): string => String(word).toLowerCase().replace(/[-_]/g, '');
    const parse = (value: unknown): Word =>
      words.find((word) => plain(word) === plain(value)) ??
      refuse(value, `one of ${words.join(', ')}`);
    return custom(words.join('|'), parse, settings);
  },
};
