import { randomUUID } from 'node:crypto';
import { openSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';
import { BelltrapError, codeOf, reasonOf } from '../../base/errors.js';

/**
 * Opens a new file that has no name, and so is gone once its last descriptor is. It is in `$TMPDIR`
 * unless a folder is given, or else in /var/tmp, since /tmp is often kept in memory.
 */
export function openTemporaryFile(folder = process.env.TMPDIR || '/var/tmp'): number {
  const path = join(folder, `.belltrap-${randomUUID()}`);
  try {
    const fd = openSync(path, 'wx+', 0o600);
    unlinkSync(path);
    return fd;
  } catch (cause) {
    const message = `cannot make a temporary file in ${folder}: ${reasonOf(cause)}`;
    throw new BelltrapError(codeOf(cause) ?? 'EIO', message, { cause });
  }
}
