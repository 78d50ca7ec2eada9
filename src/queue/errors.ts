import { BelltrapError } from '../base/errors.js';
import type { DescChain } from './desc-chain.js';

export type QueueErrorCode =
  | 'BAD_SIZE'
  | 'BAD_ADDRESS'
  | 'BAD_ALIGNMENT'
  | 'BAD_STATE'
  | 'NOT_READY'
  /** More chains are pending than the queue holds. */
  | 'RING_OVERRUN'
  /** The available ring names a head that is outside the table, or already in flight. */
  | 'BAD_HEAD';

/** A queue that cannot be set up, or a corrupt ring. */
export class QueueError extends BelltrapError<QueueErrorCode> {}

export type ChainErrorCode =
  | 'BAD_INDEX'
  | 'BAD_RANGE'
  | 'BAD_INDIRECT'
  | 'NESTED_INDIRECT'
  | 'READABLE_AFTER_WRITABLE'
  | 'LOOP'
  /** More descriptors than the queue's size, or 4 GiB of bytes. */
  | 'TOO_LONG'
  /** Fewer bytes than the device needs. */
  | 'TOO_SHORT'
  | 'READABLE_REMAINING'
  | 'WRITABLE_REMAINING'
  /** Used after it was returned. */
  | 'RETURNED'
  /** Used after its queue was stopped or reset. */
  | 'REVOKED';

/** Something is wrong with one request. The queue and its other requests are unharmed. */
export class ChainError extends BelltrapError<ChainErrorCode> {
  /** @internal The request, for the runtime to return if the device lets this error escape. */
  chain: DescChain | undefined;
}

/** Goes by name, as a user's device may have its own copy of this package. */
export function isChainError(error: unknown): error is ChainError {
  return error instanceof Error && error.name === 'ChainError';
}
