import type { ProcessSettings } from '../device-process.js';

export interface SupervisorSettings extends Omit<ProcessSettings, 'inheritance' | 'vhostUserPath'> {
  /** Replaces the process whenever its module is saved. */
  readonly watch?: boolean;
  /** How long the device may go without answering. The default is 5 s, or more on a slow host. */
  readonly hangMs?: number;
  /** The waits before each restart in a row. When they are used up, the device has failed. */
  readonly backOffMs?: readonly number[];
}
