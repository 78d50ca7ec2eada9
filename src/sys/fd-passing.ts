import { closeSync } from 'node:fs';
import { addon } from './addon.js';
import { check, errno, SystemError } from './syscall.js';

const native = addon as {
  sendWithFds(socket: number, bytes: Uint8Array, fds: Int32Array): number;
  receiveWithFds(socket: number, bytes: Uint8Array, out: Int32Array): number;
};

/** The most that the kernel lets one message carry. */
export const MAX_FDS_PER_MESSAGE = 253;

const received = new Int32Array(2 + MAX_FDS_PER_MESSAGE);

/** Sends without blocking. Gives the bytes sent, or nothing if the socket has no room. */
export function sendWithFds(
  socket: number,
  bytes: Uint8Array,
  fds: readonly number[] = [],
): number | undefined {
  const sent = native.sendWithFds(socket, bytes, Int32Array.from(fds));
  return sent === -errno.EAGAIN ? undefined : check(sent, 'sendmsg');
}

/** Receives without blocking; nothing if no message waits. The caller owns the descriptors. */
export function receiveWithFds(
  socket: number,
  into: Uint8Array,
): { length: number; fds: number[] } | undefined {
  const length = native.receiveWithFds(socket, into, received);
  if (length === -errno.EAGAIN) return undefined;
  check(length, 'recvmsg');
  const fds = Array.from(received.subarray(2, 2 + received[0]!));
  if (received[1] === 0) return { length, fds };
  for (const fd of fds) closeSync(fd);
  throw new SystemError(-errno.EMFILE, 'recvmsg');
}
