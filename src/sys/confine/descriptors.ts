// Taking descriptors, and io_uring's rings among them, out of use.
import { closeSync, openSync } from 'node:fs';
import { addon } from '../addon.js';
import { O_CLOEXEC } from '../fd.js';
import { check, errno, rawSyscall, syscall } from '../syscall.js';

const native = addon as { ringRetire(fd: number): number };
const dup3 = syscall('dup3');
const register = rawSyscall('io_uring_register');
const UNREGISTER_FILES = 3;

/** Closes a descriptor's file but keeps its number taken, in case its owner uses it again. */
export function revokeDescriptor(fd: number): void {
  const nothing = openSync('/dev/null', 'r+');
  dup3(nothing, fd, O_CLOEXEC);
  closeSync(nothing);
}

/** Whether the kernel holds a ring to a list of operations, as it does ours. */
export function isRestrictedRing(fd: number): boolean {
  return register(fd, UNREGISTER_FILES) === -errno.EACCES;
}

/** Readies the filter's trap to do the work of one of libuv's rings (confine-rings.c). */
export function retireRing(fd: number): void {
  check(native.ringRetire(fd), 'mapping an io_uring ring');
}
