import { existsSync, openSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';
import { BelltrapError, codeOf, reasonOf } from '../../base/errors.js';

function defaultFolder(): string {
  // /tmp is often kept in memory.
  return process.env.TMPDIR || (existsSync('/var/tmp') ? '/var/tmp' : '/tmp');
}

/**
 * Opens a new file that has no name, and so is gone once its last descriptor is. It is in `$TMPDIR`
 * unless a folder is given, or else in /var/tmp or /tmp.
 */
export function openTemporaryFile(folder = defaultFolder()): number {
  const path = join(folder, `.belltrap-${crypto.randomUUID()}`);
  try {
    const fd = openSync(path, 'wx+', 0o600);
    unlinkSync(path);
    return fd;
  } catch (cause) {
    const message = `cannot make a temporary file in ${folder}: ${reasonOf(cause)}`;
    throw new BelltrapError(codeOf(cause) ?? 'EIO', message, { cause });
  }
}
