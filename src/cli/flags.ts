// Flags and help, derived from declared options.
import { parseArgs } from 'node:util';
import { UsageError } from '../base/errors.js';
import { suggest } from '../base/suggest.js';
import { findOption, type OptionSchema, typedName } from '../device/option-values.js';

const HELP_COLUMN = 30;

/** Reads `--name value`, `--name=value` and bare flags into text values, by the schema's names. */
export function readFlags(schema: OptionSchema, args: string[]): Record<string, string> {
  const { tokens } = parseArgs({ args, strict: false, tokens: true });
  const values: Record<string, string> = {};
  for (let i = 0; i < tokens.length; i++) {
    const token = tokens[i]!;
    if (token.kind !== 'option') throw new UsageError(`unexpected argument ${args[token.index]!}`);
    const name = findOption(schema, token.name);
    if (name === undefined) {
      const known = Object.keys(schema).map((each) => `--${typedName(each)}`);
      throw new UsageError(`unknown flag ${token.rawName}: ${suggest(token.rawName, known)}`);
    }
    const { placeholder } = schema[name]!;
    const next = tokens[i + 1];
    const separate = token.value === undefined && next?.kind === 'positional';
    if (separate) i++;
    const value = separate ? next.value : token.value;
    if (value === undefined && placeholder !== undefined) {
      throw new UsageError(`${token.rawName} needs a value: ${placeholder}`);
    }
    values[name] = value ?? 'on';
  }
  return values;
}

/** The lines of `--help` for a schema. Options with no description are left out. */
export function describeFlags(schema: OptionSchema): string[] {
  return Object.entries(schema).flatMap(([name, declared]) => {
    const { description, placeholder, required, default: fallback } = declared;
    if (description === '') return [];
    const usage = `  --${typedName(name)} ${placeholder ?? ''}`;
    const shown = fallback === true ? 'on' : fallback;
    const simple = typeof shown === 'string' || typeof shown === 'number';
    const note = required ? ' (required)' : simple ? ` (default ${shown})` : '';
    const text = `${description}${note}`;
    if (usage.length < HELP_COLUMN) return usage.padEnd(HELP_COLUMN) + text;
    return [usage, ' '.repeat(HELP_COLUMN) + text];
  });
}

export function wantsHelp(args: readonly string[]): boolean {
  return args.includes('--help') || args.includes('-h');
}
