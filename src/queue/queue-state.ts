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
