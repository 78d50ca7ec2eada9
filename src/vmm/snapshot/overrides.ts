import { isDeepStrictEqual } from 'node:util';
import { UsageError } from '../../base/errors.js';
import { suggest } from '../../base/suggest.js';
import { entriesOf } from '../config/device-lists.js';
import type { VmConfig } from '../config/schema.js';
import { SERIAL_ID } from '../serial-end.js';

/** What a VM is to use in its new monitor, in place of what its config names. */
export interface Overrides {
  /** The monitor's own changes, which come first. */
  readonly prepare?: ((config: VmConfig) => void) | undefined;
  readonly paths?: readonly { id: string; path: string }[] | undefined;
  readonly net_fds?: readonly { id: string; fds?: number[] | undefined }[] | undefined;
}

/** The fields by which a device reaches the host. The first that it has is the one replaced. */
const PATH_FIELDS = ['vhost_socket', 'path', 'file', 'socket', 'stream', 'tap', 'module', 'src'];

function setPath(entry: Record<string, unknown>, id: string, path: string): void {
  const byMode = { File: 'file', Socket: 'socket' }[String(entry.mode)];
  // A network card that names nothing has a TAP of the kernel's choosing.
  const name =
    byMode ?? PATH_FIELDS.find((key) => key in entry) ?? ('mac' in entry && !entry.user && 'tap');
  if (!name) throw new UsageError(`paths has ${id}, which uses no path: leave it out`);
  entry[name] = path;
  delete entry.fds;
}

function entriesById(config: VmConfig): Map<string, object> {
  const named = [...entriesOf(config), config.console, config.rng];
  const entries = named.flatMap((entry) => (entry.id ? [[entry.id, entry] as const] : []));
  return new Map<string, object>([...entries, [SERIAL_ID, config.serial]]);
}

/** Changes `config`, and gives the IDs of the devices that it has changed. */
export function applyOverrides(config: VmConfig, overrides: Overrides): Set<string> {
  const { paths = [], net_fds = [], prepare } = overrides;
  const before = structuredClone(entriesById(config));
  prepare?.(config);
  const entries = entriesById(config);
  for (const { id, path } of paths) {
    const entry = entries.get(id);
    if (!entry) {
      const known = [...entries.keys()];
      throw new UsageError(`paths has ${id}, and the VM has no such device: ${suggest(id, known)}`);
    }
    setPath(entry as Record<string, unknown>, id, path);
  }
  const cards = config.net?.filter(({ fds }) => fds) ?? [];
  const stray = net_fds.find(({ id }) => !cards.some((card) => card.id === id));
  if (stray)
    throw new UsageError(`net_fds has ${stray.id}, which had no descriptors: leave it out`);
  for (const card of cards) {
    // The saved numbers would be any files that this monitor has open.
    card.fds = net_fds.find(({ id }) => id === card.id)?.fds;
    if (card.fds?.length) continue;
    throw new UsageError(
      `${card.id!} was given an open TAP: give it net_fds, or a TAP's name in paths`,
    );
  }
  return new Set(
    [...entries.keys()].filter((id) => !isDeepStrictEqual(entries.get(id), before.get(id))),
  );
}
