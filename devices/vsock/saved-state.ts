import { MAX_PORT } from './protocol.js';
import { FIRST_PORT, LAST_PORT, MAX_CONNECTIONS } from './switchboard.js';

/** Enough for the open connections, and for the resets that are still to be sent. */
export const MAX_SAVED = 4 * MAX_CONNECTIONS;

/** The host's sockets cannot be saved, so this is only what it takes to end connections cleanly. */
export interface SavedState {
  readonly nextPort: number;
  /** The guest's port and the host's, of each connection that the guest may take to be open. */
  readonly connections: readonly (readonly [number, number])[];
}

function isWithin(value: unknown, least: number, most: number): boolean {
  return Number.isInteger(value) && Number(value) >= least && Number(value) <= most;
}

function isPortPair(pair: unknown): boolean {
  return (
    Array.isArray(pair) && pair.length === 2 && pair.every((port) => isWithin(port, 0, MAX_PORT))
  );
}

export function checkState(saved: unknown): SavedState {
  const { nextPort, connections: all } = Object(saved) as Record<string, unknown>;
  const listed = Array.isArray(all) && all.length <= MAX_SAVED && all.every(isPortPair);
  if (listed && isWithin(nextPort, FIRST_PORT, LAST_PORT)) return saved as SavedState;
  throw new Error('its vsock ports are out of range');
}
