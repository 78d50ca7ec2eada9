import { syscall } from './syscall.js';

export const O_NONBLOCK = 0o4000;
export const O_CLOEXEC = 0o2000000;
const [F_GETFL, F_SETFL, F_DUPFD_CLOEXEC] = [3, 4, 1030];

export const fcntl = syscall('fcntl');
export const ioctl = syscall('ioctl');

/** A second descriptor for the same open file, which child processes do not inherit. */
export function duplicate(fd: number): number {
  return fcntl(fd, F_DUPFD_CLOEXEC, 3);
}

export function setNonBlocking(fd: number): void {
  fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) | O_NONBLOCK);
}

export function setBlocking(fd: number): void {
  fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) & ~O_NONBLOCK);
}
