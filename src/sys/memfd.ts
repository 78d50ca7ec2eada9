import { closeSync, ftruncateSync } from 'node:fs';
import { fcntl } from './fd.js';
import { cString, syscall } from './syscall.js';

const memfdCreate = syscall('memfd_create');
const [MFD_CLOEXEC, MFD_ALLOW_SEALING] = [1, 2];
const [F_ADD_SEALS, F_GET_SEALS, F_SEAL_SEAL, F_SEAL_SHRINK] = [1033, 1034, 1, 2];

/** A memory file. It cannot shrink, so no process that holds it can make another's mapping fault. */
export function createMemfd(name: string, size: number): number {
  const fd = memfdCreate(cString(name), MFD_CLOEXEC | MFD_ALLOW_SEALING);
  try {
    ftruncateSync(fd, size);
    fcntl(fd, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_SEAL);
    return fd;
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}

/** Whether a descriptor from elsewhere is of such a file. */
export function cannotShrink(fd: number): boolean {
  try {
    return (fcntl(fd, F_GET_SEALS) & F_SEAL_SHRINK) !== 0;
  } catch {
    return false;
  }
}
