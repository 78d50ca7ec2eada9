import { UsageError } from '../../base/errors.js';
import { suggest } from '../../base/suggest.js';
import { DeviceType } from '../../device/device-types.js';
import type { Json } from './flag-value.js';

/** Our names of the types, in lower case, and the short ones that Linux has for some. */
const TYPE_NAMES = new Map<string, number>([
  ...Object.entries(DeviceType).map(([name, type]) => [name.toLowerCase(), type] as const),
  ['net', DeviceType.Network],
  ['blk', DeviceType.Block],
  ['rng', DeviceType.Entropy],
  ['9p', DeviceType.NineP],
  ['mem', DeviceType.Memory],
  ['fs', DeviceType.FileSystem],
]);

function typeNamed(name: string): number {
  const type = TYPE_NAMES.get(name.toLowerCase());
  if (type !== undefined) return type;
  throw new UsageError(`unknown device_type '${name}': ${suggest(name, [...TYPE_NAMES.keys()])}`);
}

/** Reads what `--generic-vhost-user` can have as text and the JSON cannot: a type's name. */
export function completeGeneric(given: Json): Json {
  const { device_type: type } = given;
  return { ...given, device_type: typeof type === 'string' ? typeNamed(type) : type };
}
