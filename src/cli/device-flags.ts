import { UsageError } from '../base/errors.js';
import { DEFAULT_POLL_US } from '../sys/poller.js';
import type { ConfinementSettings } from '../component/confine/settings.js';
import type { DeviceDefinition } from '../device/define-device.js';
import { builtInDevices } from '../device/load-definition.js';
import { option } from '../device/option.js';
import { type OptionValues, parseOptions } from '../device/option-values.js';
import type { RateLimit } from '../device/rate-limiter.js';
import type { TokenBucketConfig } from '../device/token-bucket.js';
import { describeFlags, readFlags } from './flags.js';

function parseObject(value: unknown): object {
  const parsed: unknown = JSON.parse(String(value));
  if (typeof parsed === 'object' && parsed !== null) return parsed;
  throw new UsageError('it is no JSON object');
}

/** The flags of `belltrap device` that every device has. */
const RUNTIME = {
  grpc: option.custom('unix:PATH', String, {
    description: 'serve the VirtioDevice service here',
    optional: true,
  }),
  vhostUser: option.path({ description: 'serve vhost-user on this socket', optional: true }),
  vhostMode: option.choice(['server', 'client'], {
    description: 'listen on that socket, as by default, or connect to it',
    optional: true,
  }),
  threads: option.integer({
    description: 'threads to spread the queues over, under vhost-user',
    min: 1,
    optional: true,
  }),
  incoming: option.flag({
    description: 'a guest will migrate here: lock only when its rings start',
  }),
  pollUs: option.integer({
    description: 'longest poll of an empty queue; 0 never polls',
    max: 10_000,
    optional: true,
  }),
  seccomp: option.choice(['true', 'false', 'log'], {
    description: 'filter system calls, or only log those that would be denied',
    default: 'true',
  }),
  landlock: option.flag({
    description: 'allow only the paths that the device declares',
    default: true,
  }),
  bwSize: option.size({ description: 'limit bytes to this many each refill time', optional: true }),
  bwOneTimeBurst: option.size({ description: 'more bytes to start with', optional: true }),
  bwRefillTime: option.integer({ description: 'in milliseconds', optional: true }),
  opsSize: option.integer({
    description: 'limit requests to this many each refill time',
    optional: true,
  }),
  opsOneTimeBurst: option.integer({ description: 'more requests to start with', optional: true }),
  opsRefillTime: option.integer({ description: 'in milliseconds', optional: true }),
  id: option.text({ description: "the device's name in messages", optional: true }),
  options: option.custom('JSON', parseObject, {
    description: "the device's options, as one object",
    optional: true,
  }),
  parent: option.text({ description: '', optional: true }),
};

export type RuntimeFlags = OptionValues<typeof RUNTIME>;

export function confinementOf({ seccomp, landlock }: RuntimeFlags): ConfinementSettings {
  return { seccomp: seccomp === 'log' ? seccomp : seccomp === 'true', landlock };
}

export function rateLimitOf(flags: RuntimeFlags): RateLimit | undefined {
  const bucket = (name: 'bw' | 'ops'): TokenBucketConfig | undefined => {
    const [size, refillTime] = [flags[`${name}Size`], flags[`${name}RefillTime`]];
    const oneTimeBurst = flags[`${name}OneTimeBurst`];
    if (size !== undefined && refillTime !== undefined) return { size, oneTimeBurst, refillTime };
    if ((size ?? refillTime ?? oneTimeBurst) === undefined) return undefined;
    throw new UsageError(`a rate limit needs both --${name}-size and --${name}-refill-time`);
  };
  const [bandwidth, ops] = [bucket('bw'), bucket('ops')];
  return (bandwidth ?? ops) && { bandwidth, ops };
}

/** Parts the runtime's flags from the device's own options, which the definition checks. */
export function readDeviceFlags(
  definition: DeviceDefinition,
  args: string[],
): { runtime: RuntimeFlags; options: object } {
  const given = Object.entries(readFlags({ ...definition.options, ...RUNTIME }, args));
  const pick = (ours: boolean): object =>
    Object.fromEntries(given.filter(([name]) => Object.hasOwn(RUNTIME, name) === ours));
  const runtime = parseOptions(RUNTIME, pick(true));
  return { runtime, options: { ...runtime.options, ...pick(false) } };
}

export function deviceHelp(name?: string, definition?: DeviceDefinition): string {
  const own = describeFlags(definition?.options ?? {});
  const example = definition ? [name, definition.example] : ['block', '--path disk.img'];
  const about = definition
    ? definition.description
    : `Serves one device: ${builtInDevices().join(', ')}, or a JavaScript or TypeScript module.`;
  return [
    `Usage: belltrap device ${name ?? 'NAME|MODULE'} [OPTIONS] --grpc unix:PATH | --vhost-user PATH`,
    about,
    own.length > 0 ? ['Options:', ...own].join('\n') : undefined,
    ['For every device:', ...describeFlags(RUNTIME)].join('\n'),
    `A queue that keeps busy is polled for up to ${DEFAULT_POLL_US} µs by default.`,
    `Example: belltrap device ${example.filter(Boolean).join(' ')} --grpc unix:device.sock`,
  ]
    .filter(Boolean)
    .join('\n\n');
}
