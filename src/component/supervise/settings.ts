import type { ProcessSettings } from '../device-process.js';
import type { RateLimitGroup } from './rate-limit-group.js';

export interface SupervisorSettings extends Omit<
  ProcessSettings,
  'inheritance' | 'vhostUserPath' | 'rateLimitFd'
> {
  /** Shares `rateLimit` with the group's other devices. */
  readonly rateLimitGroup?: RateLimitGroup | undefined;
  /** The device starts released, for a VM that is on its way from another monitor. */
  readonly standby?: boolean;
  /** What the device kept under another supervisor. Their socket files are that one's until `own`. */
  readonly kept?: ReadonlyMap<string, number> | undefined;
  /** Replaces the process whenever its module is saved. */
  readonly watch?: boolean;
  /** How long the device may go without answering. The default is 5 s, or more on a slow host. */
  readonly hangMs?: number;
  /** The waits before each restart in a row. When they are used up, the device has failed. */
  readonly backOffMs?: readonly number[];
}
