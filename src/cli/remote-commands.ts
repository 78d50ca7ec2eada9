// How each sub-command of `belltrap remote` spells its request, as `ch-remote` does.
import { resolve } from 'node:path';
import { UsageError } from '../base/errors.js';
import { type FlagSyntax, fromText } from '../vmm/config/flag-value.js';
import { parseGroup } from '../vmm/config/flags.js';
import { parseWith } from '../vmm/config/parse.js';
import { type CommandName, commandOf } from '../vmm/control/commands.js';
import { parseRequestFlag } from './request-flags.js';

type Schema = FlagSyntax['schema'];

/** What follows a sub-command. */
export interface Syntax {
  /** For the help. */
  readonly usage: string;
  /** The field that the one word sets, or how to make the whole request from it. */
  readonly word?: string | ((word: string, schema: Schema) => unknown);
  readonly defaultWord?: string;
  /** The field that each flag sets. */
  readonly flags?: Readonly<Record<string, string>>;
}

const OPTIONS = 'KEY=VALUE,...';
const withUrl: Syntax = { usage: 'URL[,KEY=VALUE...]', word: (t, s) => parseRequestFlag(s, t) };

const SYNTAX: Partial<Record<CommandName, Syntax>> = {
  'vm.create': {
    usage: '[FILE]',
    word: async (file) => (await import('../api/config-file.js')).readConfigFile(file),
    defaultWord: '-',
  },
  'vm.resize': {
    usage: '[--cpus N] [--memory SIZE] [--balloon SIZE]',
    flags: { cpus: 'desired_vcpus', memory: 'desired_ram', balloon: 'desired_balloon' },
  },
  'vm.resize-zone': { usage: '--id ID --size SIZE', flags: { id: 'id', size: 'desired_ram' } },
  'vm.resize-disk': { usage: '--disk ID --size SIZE', flags: { disk: 'id', size: 'desired_size' } },
  'vm.remove-device': { usage: 'ID', word: 'id' },
  'vm.restart-device': { usage: 'ID [--module PATH]', word: 'id', flags: { module: 'module' } },
  'vm.snapshot': { usage: 'file://FOLDER', word: 'destination_url' },
  'vm.coredump': { usage: 'file://PATH', word: 'destination_url' },
  'vm.restore': withUrl,
  'vm.send-migration': withUrl,
  'vm.receive-migration': withUrl,
};

export function syntaxOf(name: CommandName): Syntax {
  const flag = /^vm\.add-(.*)/.exec(name)?.[1];
  if (!flag) return SYNTAX[name] ?? { usage: '' };
  return { usage: OPTIONS, word: (text) => (commandOf(name).later ? {} : parseGroup(flag, text)) };
}

/** The monitor has its own working folder, and our own commands can allow for that. */
function withFullModulePath(request: unknown): unknown {
  const { module } = request as { module?: string };
  return module === undefined ? request : { ...(request as object), module: resolve(module) };
}

/** The request of a command, from the words and the flags that were typed after it. */
export async function requestOf(
  name: CommandName,
  words: readonly string[],
  given: ReadonlyMap<string, string>,
): Promise<unknown> {
  const { usage, word: target, defaultWord, flags = {} } = syntaxOf(name);
  const schema = commandOf(name).request as Schema | undefined;
  const [word = defaultWord, extra = target ? undefined : word] = words;
  if (extra !== undefined) throw new UsageError(`unexpected argument ${extra}: see --help`);
  if (!schema) return undefined;
  if (target ? word === undefined : given.size === 0) throw new UsageError(`give ${usage}`);
  if (typeof target === 'function') return withFullModulePath(await target(word!, schema));
  const request: Record<string, unknown> = target ? { [target]: word } : {};
  for (const [flag, field] of Object.entries(flags)) {
    const [text, entry] = [given.get(flag), schema.entries[field]!];
    if (text === undefined && entry.type !== 'optional') throw new UsageError(`give ${usage}`);
    if (text !== undefined) request[field] = fromText(entry, text);
  }
  return withFullModulePath(parseWith(schema, request));
}
