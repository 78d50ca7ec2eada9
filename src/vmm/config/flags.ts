// Cloud Hypervisor's flags for a VM, and ours, as the JSON config.
import { UsageError } from '../../base/errors.js';
import { suggest } from '../../base/suggest.js';
import { type FlagSyntax, fromText, type Json, parseFlagValue } from './flag-value.js';
import { parseVmConfig, parseWith } from './parse.js';
import { RATE_LIMIT_KEYS, RateLimitGroupSchema } from './rate-limits.js';
import * as schemas from './schema.js';
import { completeGeneric } from './vhost-user-flags.js';

/** `file=` and `socket=` imply their mode. */
function completeMode(given: Json): Json {
  const implied = [...('file' in given ? ['File'] : []), ...('socket' in given ? ['Socket'] : [])];
  const modes = new Set([...('mode' in given ? [given.mode] : []), ...implied]);
  if (modes.size === 1) return { ...given, mode: [...modes][0] };
  throw new UsageError('give one of off, null, pty, tty, file=PATH and socket=PATH');
}

/** The flags whose value is a list of options. One with a `list` repeats, and fills that field. */
const GROUPS: Readonly<Record<string, FlagSyntax & { readonly list?: string }>> = {
  cpus: {
    schema: schemas.CpusSchema,
    keys: { boot: 'boot_vcpus', max: 'max_vcpus' },
    complete: (given) => ({ boot_vcpus: 1, max_vcpus: given.boot_vcpus ?? 1, ...given }),
  },
  memory: {
    schema: schemas.MemorySchema,
    complete: (given) => ({ size: schemas.DEFAULT_MEMORY, ...given }),
  },
  'memory-zone': { schema: schemas.MemoryZoneSchema, list: 'zones' },
  disk: {
    schema: schemas.DiskSchema,
    list: 'disks',
    keys: {
      socket: 'vhost_socket',
      _disable_io_uring: 'disable_io_uring',
      _disable_aio: 'disable_aio',
    },
  },
  net: {
    schema: schemas.NetSchema,
    list: 'net',
    keys: {
      socket: 'vhost_socket',
      fd: 'fds',
    },
  },
  vsock: { schema: schemas.VsockSchema, complete: (given) => ({ cid: 3, ...given }) },
  fs: { schema: schemas.FsSchema, list: 'fs' },
  'generic-vhost-user': {
    schema: schemas.GenericVhostUserSchema,
    list: 'generic_vhost_user',
    complete: completeGeneric,
  },
  balloon: { schema: schemas.BalloonSchema, complete: (given) => ({ size: 0, ...given }) },
  pmem: { schema: schemas.PmemSchema, list: 'pmem' },
  rng: {
    schema: schemas.RngSchema,
    complete: (given) => ({ src: schemas.DEFAULT_ENTROPY, ...given }),
  },
  serial: { schema: schemas.SerialSchema, bare: 'mode', complete: completeMode },
  console: { schema: schemas.ConsoleSchema, bare: 'mode', complete: completeMode },
  'rate-limit-group': { schema: RateLimitGroupSchema, list: 'rate_limit_groups' },
  component: { schema: schemas.ComponentSchema, list: 'components', rest: 'options' },
};
const PAYLOAD_FLAGS = ['kernel', 'firmware', 'initramfs', 'cmdline'];
/** The flags that set one field of their own name. */
const PLAIN_FLAGS = ['transport', 'hypervisor', 'seccomp'] as const;
export const KNOWN_FLAGS = [...PAYLOAD_FLAGS, ...Object.keys(GROUPS), ...PLAIN_FLAGS];

/** Cloud Hypervisor's flags for features that we lack. */
export const LACKING_FLAGS = [
  ...['device', 'user-device', 'vdpa', 'numa', 'tpm'],
  ...['pci-segment', 'platform', 'rtc', 'watchdog', 'pvpanic', 'debug-console', 'landlock'],
  ...['landlock-rules', 'log-format', 'fw-cfg-config', 'gdb', 'igvm', 'host-data', 'ivshmem'],
  ...['pvmemcontrol'],
];

/** Flags by name, without their dashes, each with all the values that it was given. */
export type Flags = Map<string, string[]>;

/** Groups arguments by flag. A flag takes every word up to the next one. */
export function splitFlags(args: readonly string[]): Flags {
  const flags: Flags = new Map();
  let values: string[] | undefined;
  const open = (name: string): string[] => flags.get(name) ?? flags.set(name, []).get(name)!;
  for (const arg of args) {
    const [, name, value] = /^--([\w-]+)(?:=(.*))?$/s.exec(arg) ?? [];
    if (name) {
      values = open(name);
      if (value !== undefined) values.push(value);
    } else if (values && !/^-[a-z]$/i.test(arg)) {
      values.push(arg);
    } else {
      throw new UsageError(`'${arg}' is no flag, and the value of none: see 'belltrap run --help'`);
    }
  }
  return flags;
}

/** The value of a flag that takes exactly one. */
export function singleValue(name: string, values: readonly string[]): string {
  if (values.length === 1) return values[0]!;
  if (values.length === 0) throw new UsageError(`--${name} needs a value: see --help`);
  throw new UsageError(`--${name} takes one value, not ${values.length}: quote one with spaces`);
}

/** The JSON for one value of a flag such as `--disk`, with its defaults. */
export function parseGroup(name: string, text: string): unknown {
  const syntax = GROUPS[name]!;
  const limited = 'rate_limiter_config' in syntax.schema.entries;
  const keys = { ...syntax.keys, ...(limited && RATE_LIMIT_KEYS) };
  try {
    return parseWith(syntax.schema, parseFlagValue({ ...syntax, keys }, text));
  } catch (cause) {
    if (!(cause instanceof UsageError)) throw cause;
    throw new UsageError(`--${name}: ${cause.message}`, { cause });
  }
}

function refuseFlag(name: string, others: readonly string[]): UsageError {
  if (LACKING_FLAGS.includes(name))
    return new UsageError(`--${name} is not supported: leave it out`);
  const [flag, known] = [`--${name}`, [...KNOWN_FLAGS, ...others]];
  const remedy = suggest(
    flag,
    known.map((each) => `--${each}`),
  );
  return new UsageError(`unknown flag ${flag}: ${remedy}`);
}

/**
 * The VM that `flags` describe. `others` are the caller's own flags, to suggest for a mistyped one.
 * A flag that repeats adds to `base`, and any other replaces its part of it.
 */
export function configFromFlags(
  flags: Flags,
  others: readonly string[] = [],
  base?: schemas.VmConfig,
): schemas.VmConfig {
  const payload: Json = { ...base?.payload };
  const json: Json = { ...base, payload };
  for (const [name, values] of flags) {
    if (!KNOWN_FLAGS.includes(name)) throw refuseFlag(name, others);
    const plain = PLAIN_FLAGS.find((each) => each === name);
    const list = GROUPS[name]?.list;
    if (PAYLOAD_FLAGS.includes(name)) {
      payload[name] = singleValue(name, values);
    } else if (plain) {
      json[name] = fromText(schemas.VmSchema.entries[plain], singleValue(name, values));
    } else if (list) {
      const texts = values.length > 0 ? values : [singleValue(name, values)];
      json[list] = [json[list] ?? [], texts.map((text) => parseGroup(name, text))].flat();
    } else if (name !== 'rng' || values.length > 0) {
      json[name] = parseGroup(name, singleValue(name, values));
    }
  }
  if (json.zones) json.memory = { size: 0, ...(json.memory as Json), zones: json.zones };
  return parseVmConfig(json);
}
