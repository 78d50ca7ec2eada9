import type { Logger } from '../../base/log.js';
import { landlockVersion } from '../../sys/confine/landlock.js';
import { hasSeccomp } from '../../sys/confine/seccomp.js';

/** How a device process is confined. Everything is on by default. */
export interface ConfinementSettings {
  /** `log` allows every system call, and has the kernel log those that would be denied. */
  readonly seccomp?: boolean | 'log' | undefined;
  /** False lets the device open any path that its user can. */
  readonly landlock?: boolean;
}

/** Warns once of each mechanism that is wanted and that this kernel lacks. */
export function warnOfMissingMechanisms(
  { seccomp, landlock }: ConfinementSettings,
  log: Logger,
): void {
  if (seccomp !== false && !hasSeccomp())
    log.warnOnce(
      'seccomp',
      'this kernel has no seccomp filters, so devices can make any system call',
    );
  if (landlock !== false && landlockVersion() === 0)
    log.warnOnce(
      'landlock',
      'this kernel has no Landlock, so devices can open any file that their user can',
    );
}
