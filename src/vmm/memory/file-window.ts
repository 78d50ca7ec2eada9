import { closeSync, ftruncateSync, openSync } from 'node:fs';
import { BelltrapError, codeOf, reasonOf } from '../../base/errors.js';
import { openTemporaryFile } from '../../device/host/temporary-file.js';
import { Mapping } from '../../sys/mapping.js';
import type { DeviceWindow } from '../config/memory-devices.js';

/** Maps the file behind a device's window into the monitor, for a guest to be given. */
export function mapFile({ path, mode }: DeviceWindow['file'], size: number): Mapping {
  let fd = mode === 'temporary' ? openTemporaryFile(path) : undefined;
  try {
    if (fd !== undefined) ftruncateSync(fd, size);
    fd ??= openSync(path, mode === 'private' ? 'r' : 'r+');
    return mode === 'private' ? Mapping.copyOnWrite(fd, size) : Mapping.shared(fd, 0, size);
  } catch (cause) {
    const message = `cannot map ${path}: ${reasonOf(cause)}`;
    throw new BelltrapError(codeOf(cause) ?? 'EIO', message, { cause });
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}
