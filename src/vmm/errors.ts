import { BelltrapError } from '../base/errors.js';

/** A kernel, firmware or initramfs that cannot be booted. */
export class PayloadError extends BelltrapError<'BAD_PAYLOAD' | 'MEMORY_TOO_SMALL'> {}

/** `HOST_UNFIT`: this host cannot run the guest. `VCPU_FAILED`: it could not go on doing so. */
export class MachineError extends BelltrapError<'HOST_UNFIT' | 'VCPU_FAILED'> {}

/** A command that does not fit the state that the VM is in. */
export class StateError extends BelltrapError<
  'NOT_CREATED' | 'ALREADY_CREATED' | 'NOT_BOOTED' | 'ALREADY_BOOTED' | 'MONITOR_STOPPED'
> {}
