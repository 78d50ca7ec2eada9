import { QueueError } from './errors.js';
import { INDEX_MASK } from './layout.js';

/** Where a driver put a queue. Addresses are guest-physical. */
export interface QueueConfig {
  readonly size: number;
  readonly descriptorTable: number;
  readonly availableRing: number;
  readonly usedRing: number;
  /** The index in the available ring to resume from. The default is 0. */
  readonly nextAvailable?: number;
}

export const QUEUE_STATE_VERSION = 1;

/** A queue as plain, serialisable data. `Queue.restore` checks all of it. */
export interface QueueState extends QueueConfig {
  readonly version: number;
  readonly maxSize: number;
  readonly ready: boolean;
  readonly eventIdx: boolean;
  readonly indirect: boolean;
  readonly nextAvailable: number;
  readonly nextUsed: number;
  /** Heads that were taken and not returned, oldest first. They are served again. */
  readonly inFlight: readonly number[];
}

/** Checks what only a saved state has. The size and the addresses are checked as any queue's are. */
export function checkQueueState(untrusted: unknown): QueueState {
  const refuse = (why: string): QueueError => new QueueError('BAD_STATE', `saved queue: ${why}`);
  const state = (untrusted ?? {}) as Record<keyof QueueState, unknown>;
  if (state.version !== QUEUE_STATE_VERSION) {
    throw refuse(`version ${String(state.version)} is not ${QUEUE_STATE_VERSION}`);
  }
  const { size, nextAvailable, nextUsed, inFlight } = state;
  if (![state.ready, state.eventIdx, state.indirect].every((flag) => typeof flag === 'boolean')) {
    throw refuse('a flag is neither true nor false');
  }
  if (!isBelow(nextAvailable, 2 ** 16) || !isBelow(nextUsed, 2 ** 16) || typeof size !== 'number') {
    throw refuse('an index or the size is out of range');
  }
  const valid = Array.isArray(inFlight) && inFlight.every((head) => isBelow(head, size));
  if (!valid || new Set(inFlight).size !== inFlight.length) {
    throw refuse('a head in flight is outside the queue, or listed twice');
  }
  const taken = (nextAvailable - nextUsed) & INDEX_MASK;
  if (taken > size || inFlight.length > taken) {
    throw refuse('the indices do not match the chains in flight');
  }
  return state as QueueState;
}

function isBelow(value: unknown, limit: number): value is number {
  return typeof value === 'number' && Number.isInteger(value) && value >= 0 && value < limit;
}
