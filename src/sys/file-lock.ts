import { field } from '../base/field.js';
import { struct } from '../base/struct.js';
import { check, errno, rawSyscall } from './syscall.js';

const fcntl = rawSyscall('fcntl');
const F_OFD_SETLK = 37;
const TYPES = { shared: 0, exclusive: 1, none: 2 };
const Lock = struct({
  type: field.u16,
  whence: field.u16,
  padding: field.pad(4),
  start: field.u53,
  length: field.u53,
  pid: field.pad(8),
});

export type LockKind = keyof typeof TYPES;

/**
 * Sets the lock of an open file on its first `length` bytes, or with 0 on all of it. False if
 * another holds it. These are the locks that QEMU takes, and they go when the process does.
 */
export function tryLock(fd: number, kind: LockKind, length = 0): boolean {
  const result = fcntl(fd, F_OFD_SETLK, Lock.encode({ type: TYPES[kind], length }));
  if (result === -errno.EAGAIN || result === -errno.EACCES) return false;
  return check(result, 'fcntl') === 0;
}
