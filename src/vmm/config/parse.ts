import * as v from 'valibot';
import { UsageError } from '../../base/errors.js';
import { type VmConfig, VmSchema } from './schema.js';

export const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

/** Deeper than any field of the schema. */
const MAX_DEPTH = 8;

/** In Cloud Hypervisor's JSON, null is the same as leaving a field out. */
function withoutNulls(value: unknown, depth = 0): unknown {
  if (depth > MAX_DEPTH) return value;
  if (Array.isArray(value)) return value.map((item) => withoutNulls(item, depth + 1));
  if (!isRecord(value)) return value;
  const present = Object.entries(value).filter(([, item]) => item !== null && item !== undefined);
  return Object.fromEntries(present.map(([key, item]) => [key, withoutNulls(item, depth + 1)]));
}

/** Checks a value, and fills in defaults. An error names the field, after `prefix`. */
export function parseWith<Schema extends v.GenericSchema>(
  schema: Schema,
  input: unknown,
  prefix = '',
): v.InferOutput<Schema> {
  const result = v.safeParse(schema, withoutNulls(input), { abortEarly: true });
  if (result.success) return result.output;
  const [issue] = result.issues;
  throw new UsageError(`${prefix}${v.getDotPath(issue) ?? 'the value'} ${issue.message}`);
}

/** Moves the older `kernel: {path}`, `initramfs: {path}` and `cmdline: {args}` into `payload`. */
export function modernise(input: unknown): unknown {
  if (!isRecord(input) || isRecord(input.payload) || !isRecord(input.kernel)) return input;
  const inner = (outer: unknown, key: string): unknown => (isRecord(outer) ? outer[key] : outer);
  const payload = {
    kernel: input.kernel.path,
    initramfs: inner(input.initramfs, 'path'),
    cmdline: inner(input.cmdline, 'args'),
  };
  return { ...input, payload, kernel: undefined, initramfs: undefined, cmdline: undefined };
}

/** Checks each field of a config by itself, and fills in defaults. Unknown keys are dropped. */
export function parseVmConfig(input: unknown): VmConfig {
  return parseWith(VmSchema, modernise(input));
}
