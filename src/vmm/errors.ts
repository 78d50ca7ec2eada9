import { BelltrapError, UsageError } from '../base/errors.js';

/** A kernel, firmware or initramfs that cannot be booted. */
export class PayloadError extends BelltrapError<'BAD_PAYLOAD' | 'MEMORY_TOO_SMALL'> {}

/** `HOST_UNFIT`: this host cannot run the guest. `VCPU_FAILED`: it could not go on doing so. */
export class MachineError extends BelltrapError<'HOST_UNFIT' | 'VCPU_FAILED'> {}

/** A command that does not fit the state that the VM is in. */
export class StateError extends BelltrapError<
  | 'NOT_CREATED'
  | 'ALREADY_CREATED'
  | 'NOT_BOOTED'
  | 'ALREADY_BOOTED'
  | 'WRONG_STATE'
  | 'BUSY'
  | 'MONITOR_STOPPED'
> {}

/** A command that this VM cannot carry out. */
export class CommandError extends BelltrapError<
  'UNSUPPORTED' | 'UNKNOWN_DEVICE' | 'DUPLICATE_ID' | 'REMOVAL_PENDING' | 'MIGRATION_FAILED'
> {}

/** `BAD_SNAPSHOT`: it is damaged, or no machine can be in its state. */
export class SnapshotError extends BelltrapError<
  'BAD_SNAPSHOT' | 'NEWER_FORMAT' | 'CANNOT_WRITE'
> {}

/** Refuses a saved state unless `condition` holds. `what` is the part that is wrong. */
export function checkSaved(condition: boolean | undefined, what: string): asserts condition {
  if (condition) return;
  throw new SnapshotError('BAD_SNAPSHOT', `the saved state is not valid (${what}): use another`);
}

/** `REFUSED`: the other monitor ended the migration. `LINK_FAILED`: nothing is known of it. */
export class MigrationError extends BelltrapError<'REFUSED' | 'LINK_FAILED' | 'CANCELLED'> {}

/** A request that does not fit its command's schema. */
export class RequestError extends UsageError {}
