import { closeSync, ftruncateSync, openSync } from 'node:fs';
import { BelltrapError, codeOf, reasonOf } from '../../base/errors.js';
import { openTemporaryFile } from '../../device/host/temporary-file.js';
import { Mapping } from '../../sys/mapping.js';
import type { Cleanup } from '../cleanup.js';
import type { DeviceWindow } from '../config/memory-devices.js';
import { FileArea, type MemoryArea } from './memory-area.js';
import { PrivateArea } from './private-area.js';

/**
 * Maps the file behind a device's window into the monitor, until `undo`. There is an `area` if what
 * the guest writes reaches no file that lasts.
 */
export function mapFile(
  { base, size, file: { path, mode } }: DeviceWindow,
  undo: Cleanup,
): { hostAddress: number; area?: MemoryArea } {
  const fail = (cause: unknown): Error =>
    new BelltrapError(codeOf(cause) ?? 'EIO', `cannot map ${path}: ${reasonOf(cause)}`, { cause });
  try {
    const fd =
      mode === 'temporary'
        ? openTemporaryFile(path)
        : openSync(path, mode === 'private' ? 'r' : 'r+');
    undo.defer(() => closeSync(fd));
    if (mode === 'private') {
      const mapping = undo.use(Mapping.copyOnWrite(fd, size));
      return { hostAddress: mapping.address, area: new PrivateArea(base, mapping) };
    }
    if (mode === 'temporary') ftruncateSync(fd, size);
    const hostAddress = undo.use(Mapping.shared(fd, 0, size)).address;
    if (mode === 'shared') return { hostAddress };
    return { hostAddress, area: new FileArea({ guestAddress: base, size, fd }) };
  } catch (cause) {
    throw fail(cause);
  }
}
