// What this process has open.
import { closeSync, openSync, readdirSync } from 'node:fs';
import { addon } from '../addon.js';
import { O_CLOEXEC } from '../fd.js';
import { check, errno, rawSyscall, syscall } from '../syscall.js';

const native = addon as { ringRetire(fd: number): number };
const dup3 = syscall('dup3');
const readlink = rawSyscall('readlinkat');
const register = rawSyscall('io_uring_register');
const [AT_FDCWD, UNREGISTER_FILES] = [-100, 3];

/** Each descriptor past standard error, and what /proc calls it, such as `pipe:[123]`. */
export function openDescriptors(): Map<number, string> {
  const found = new Map<number, string>();
  const text = Buffer.alloc(4096);
  for (const name of readdirSync('/proc/self/fd')) {
    // The listing's own descriptor is in the listing, and gone by now.
    const length = readlink(AT_FDCWD, Buffer.from(`/proc/self/fd/${name}\0`), text, text.length);
    if (length > 0 && Number(name) > 2) found.set(Number(name), text.toString('utf8', 0, length));
  }
  return found;
}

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
