// What a command is called in each front end. Its name in the table is its REST route.
import { type CommandName, commandOf } from '../vmm/control/commands.js';

/** `add-disk` and `hotplug_method` become `AddDisk` and `HotplugMethod`. */
export const pascalCase = (name: string): string =>
  name.replace(/(?:^|[-_.])(\w)/g, (_, letter: string) => letter.toUpperCase());

/** The sub-command of `belltrap remote`. */
export const subCommandOf = (name: CommandName): string =>
  name === 'vmm.shutdown' ? 'shutdown-vmm' : name.replace(/^vmm?\./, '');

export const dbusMethodOf = (name: CommandName): string => pascalCase(name);

export const rpcMethodOf = (name: CommandName): string => pascalCase(subCommandOf(name));

export const methodOf = (name: CommandName): string => (commandOf(name).query ? 'GET' : 'PUT');

export const ROUTE_PREFIX = '/api/v1/';
/** Our own route, which streams events. */
export const EVENTS_ROUTE = 'vmm.events';
