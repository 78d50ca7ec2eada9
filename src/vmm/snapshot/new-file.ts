import { randomUUID } from 'node:crypto';
import { constants, lstatSync } from 'node:fs';
import { type FileHandle, link, open, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { BelltrapError, codeOf, reasonOf } from '../../base/errors.js';
import { cString, SystemError, errno, syscall } from '../../sys/syscall.js';
import { SnapshotError } from '../errors.js';

const linkat = syscall('linkat');
const [AT_FDCWD, AT_SYMLINK_FOLLOW] = [-100, 0x400];
const O_TMPFILE = 0o20000000 | constants.O_DIRECTORY;
const REMEDIES: Partial<Record<string, string>> = {
  EEXIST: 'remove it, or choose another place',
  ENOSPC: 'free some space, or choose another place',
};

/** With no name if the file system can do that, so that not even a crash leaves it behind. */
async function openDraft(folder: string): Promise<{ file: FileHandle; name?: string }> {
  try {
    return { file: await open(folder, O_TMPFILE | constants.O_WRONLY, 0o600) };
  } catch (error) {
    if (codeOf(error) !== 'ENOTSUP' && codeOf(error) !== 'EISDIR') throw error;
    const name = join(folder, `.belltrap-${randomUUID()}`);
    return { file: await open(name, 'wx', 0o600), name };
  }
}

export async function syncFolder(path: string): Promise<void> {
  const folder = await open(path, 'r');
  await folder.sync().finally(() => folder.close());
}

/** Words a failure of the file system. Any other error is left as it is. */
export function cannotWrite(path: string, cause: unknown): unknown {
  if (cause instanceof BelltrapError && !(cause instanceof SystemError)) return cause;
  const remedy = REMEDIES[codeOf(cause) ?? ''] ?? 'choose another place';
  const message = `cannot write ${path} (${reasonOf(cause)}): ${remedy}`;
  return new SnapshotError('CANNOT_WRITE', message, { cause });
}

/** Makes a file of mode 0600 that is complete and synced, or else absent. It replaces nothing. */
export async function writeNewFile(
  path: string,
  fill: (file: FileHandle) => Promise<void>,
): Promise<void> {
  try {
    // Linking refuses too, but only after all the work.
    if (lstatSync(path, { throwIfNoEntry: false })) throw new SystemError(-errno.EEXIST, 'link');
    const { file, name } = await openDraft(dirname(path));
    try {
      await fill(file);
      await file.sync();
      const draft = cString(`/proc/self/fd/${file.fd}`);
      if (name) await link(name, path);
      else linkat(AT_FDCWD, draft, AT_FDCWD, cString(path), AT_SYMLINK_FOLLOW);
    } finally {
      await file.close();
      if (name) await rm(name, { force: true });
    }
    await syncFolder(dirname(path));
  } catch (cause) {
    throw cannotWrite(path, cause);
  }
}
