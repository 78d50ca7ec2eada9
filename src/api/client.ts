import { BelltrapError } from '../base/errors.js';
import type { CommandName } from '../vmm/control/commands.js';
import type { VmmEvent } from '../vmm/control/events.js';

/** `UNREACHABLE`: no monitor answers. `REFUSED`: it answered with an error. */
export class ApiError extends BelltrapError<'UNREACHABLE' | 'REFUSED'> {}

/** A connection to a monitor in another process. */
export interface ApiClient extends Disposable {
  /** Gives the answer's JSON, if it has any. `fds` go along, where the transport allows. */
  call(name: CommandName, request?: unknown, fds?: readonly number[]): Promise<unknown>;
  /** Resolves once events flow. `ended` resolves when they stop, as the monitor has gone. */
  watch(listener: (event: VmmEvent) => void): Promise<{ readonly ended: Promise<void> }>;
}
