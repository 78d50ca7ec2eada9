import { closeSync, constants, fstatSync, openSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { codeOf, reasonOf, UsageError } from '../../base/errors.js';
import { duplicate } from '../../sys/fd.js';
import { tryLock } from '../../sys/file-lock.js';
import { removeOwnFile } from '../../sys/own-files.js';
import { isListening, listenUnix, SocketError } from '../../sys/unix-socket.js';
import { Cleanup } from '../../vmm/cleanup.js';
import type { Endpoint } from '../event-monitor.js';

function openLock(socket: string): number {
  const { O_RDWR, O_CREAT, O_NOFOLLOW } = constants;
  try {
    return openSync(`${socket}.lock`, O_RDWR | O_CREAT | O_NOFOLLOW, 0o600);
  } catch (cause) {
    const reason = codeOf(cause) === 'ENOENT' ? 'its folder does not exist' : reasonOf(cause);
    throw new SocketError('BAD_SOCKET_PATH', `cannot listen on ${socket}: ${reason}`, { cause });
  }
}

/** Two monitors that start at once could otherwise each take the other's socket for stale. */
function lock(socket: string, cleanup: Cleanup): void {
  const path = resolve(`${socket}.lock`);
  const fd = openLock(socket);
  cleanup.defer(() => closeSync(fd));
  if (!tryLock(fd, 'exclusive')) {
    const message = `${socket} is in use: stop its monitor or choose another path`;
    throw new SocketError('SOCKET_IN_USE', message);
  }
  const { ino, size } = fstatSync(fd);
  // Its last holder may have removed the file between our opening and locking it.
  if (statSync(path, { throwIfNoEntry: false })?.ino !== ino) lock(socket, cleanup);
  // One with contents is not ours to remove.
  else if (size === 0) cleanup.defer(() => removeOwnFile(path));
}

function listen(endpoint: Endpoint, cleanup: Cleanup): number {
  if ('fd' in endpoint) {
    if (isListening(endpoint.fd)) return duplicate(endpoint.fd);
    throw new UsageError(`fd=${endpoint.fd} is no listening socket: pass one, or give a path`);
  }
  lock(endpoint.path, cleanup);
  const fd = listenUnix(endpoint.path);
  const path = resolve(endpoint.path);
  cleanup.defer(() => removeOwnFile(path));
  return fd;
}

/** The API's listening socket. Disposing closes it, and removes the files that were made. */
export function openApiSocket(endpoint: Endpoint): Disposable & { readonly fd: number } {
  const cleanup = new Cleanup();
  const fd = cleanup.guard(() => listen(endpoint, cleanup));
  cleanup.defer(() => closeSync(fd));
  return { fd, [Symbol.dispose]: () => cleanup[Symbol.dispose]() };
}
