import { ReceiveMode, VLAN_COUNT } from './protocol.js';

/** Addresses that one filter table holds. A longer table lets in all of its kind. */
export const MAX_TABLE = 64;

/** What the driver sets through the control queue, as plain data. Addresses are in hexadecimal. */
export interface Settings {
  /** The address to receive on, if the driver has changed it. */
  mac: string | null;
  /** A bit for each `ReceiveMode`. */
  modes: number;
  /** `null` after a table that was too long. */
  unicast: string[] | null;
  multicast: string[] | null;
  vlans: number[];
  pairs: number;
  /** The guest's offload bits, if the driver has changed them from those that it negotiated. */
  offloads: number | null;
  /** The settings were lost with the process that had them, so nothing may be filtered out. */
  lost: boolean;
}

export function initialSettings(): Settings {
  const modes = 1 << ReceiveMode.Promiscuous;
  const filter = { mac: null, modes, unicast: [], multicast: [], vlans: [] };
  return { ...filter, pairs: 1, offloads: null, lost: false };
}

type Check = (value: unknown) => boolean;

const isMac: Check = (value) => typeof value === 'string' && /^[\da-f]{12}$/.test(value);
const within = (least: number, most: number): Check => {
  return (value) => Number.isInteger(value) && Number(value) >= least && Number(value) <= most;
};
const orNull = (check: Check): Check => {
  return (value) => value === null || check(value);
};
const listOf = (check: Check, most: number): Check => {
  return (value) => Array.isArray(value) && value.length <= most && value.every(check);
};

/** Saved settings, after the checks that the driver's commands would have had. */
export function checkSettings(saved: unknown, maxPairs: number): Settings {
  const checks: Record<keyof Settings, Check> = {
    mac: orNull(isMac),
    modes: within(0, 2 ** Object.keys(ReceiveMode).length - 1),
    unicast: orNull(listOf(isMac, MAX_TABLE)),
    multicast: orNull(listOf(isMac, MAX_TABLE)),
    vlans: listOf(within(0, VLAN_COUNT - 1), VLAN_COUNT),
    pairs: within(1, maxPairs),
    offloads: orNull(within(0, 0xffff)),
    lost: (value) => typeof value === 'boolean',
  };
  const given = Object(saved) as Record<string, unknown>;
  const entries = Object.entries(checks).map(([name, check]) => {
    if (check(given[name])) return [name, given[name]];
    throw new Error(`the network card's setting '${name}' is out of range`);
  });
  return Object.fromEntries(entries) as Settings;
}
