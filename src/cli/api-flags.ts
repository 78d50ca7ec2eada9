// The flags that say where a monitor's API is. `run` and `remote` share them.
import { fstatSync } from 'node:fs';
import { join } from 'node:path';
import type { DBusTarget } from '../api/dbus/bus.js';
import type { Endpoint } from '../api/event-monitor.js';
import { UsageError } from '../base/errors.js';
import { type Flags, singleValue } from '../vmm/config/flags.js';

export const DBUS_FLAGS = ['dbus-service-name', 'dbus-object-path', 'dbus-system-bus'];

/** Removes a flag, and gives its value. */
export function takeValue(flags: Flags, name: string): string | undefined {
  const values = flags.get(name);
  flags.delete(name);
  return values && singleValue(name, values);
}

/** Removes a flag that has no value, and says whether it was there. */
export function takeSwitch(flags: Flags, name: string): boolean {
  if (flags.get(name)?.length) throw new UsageError(`--${name} takes no value: leave it out`);
  return flags.delete(name);
}

/** Whether `fd` is open, and on a file, a pipe or a socket rather than one of Node's own pollers. */
function isUsable(fd: number): boolean {
  try {
    const stats = fstatSync(fd);
    return stats.isFile() || stats.isFIFO() || stats.isSocket() || stats.isCharacterDevice();
  } catch {
    return false;
  }
}

/** Removes a flag whose value is `PATH`, `path=PATH` or `fd=N`. */
export function takeEndpoint(flags: Flags, name: string): Endpoint | undefined {
  const text = takeValue(flags, name);
  if (text === undefined) return undefined;
  if (text.startsWith('fd=')) {
    const fd = Number(/^fd=(\d+)$/.exec(text)?.[1]);
    if (isUsable(fd)) return { fd };
    throw new UsageError(`--${name}: ${text} is no open descriptor: pass one, or give a path`);
  }
  const path = text.replace(/^path=(?:"(.*)"|(.*))$/s, '$1$2');
  if (path === '') throw new UsageError(`--${name} needs a path`);
  return { path };
}

export function takeDBusTarget(flags: Flags): DBusTarget | undefined {
  const [name, path] = [
    takeValue(flags, 'dbus-service-name'),
    takeValue(flags, 'dbus-object-path'),
  ];
  const system = takeSwitch(flags, 'dbus-system-bus');
  if (name !== undefined && path !== undefined) return { name, path, system };
  if (name === undefined && path === undefined && !system) return undefined;
  throw new UsageError('D-Bus needs both --dbus-service-name and --dbus-object-path');
}

/** Where this process listens if it is given no `--api-socket`. */
export function defaultApiSocket(): string | undefined {
  const folder = process.env.XDG_RUNTIME_DIR;
  return folder ? join(folder, `belltrap.${process.pid}`) : undefined;
}
