import { closeSync, fchmodSync, lstatSync, rmSync } from 'node:fs';
import { BelltrapError, codeOf, reasonOf } from '../base/errors.js';
import { field } from '../base/field.js';
import { struct } from '../base/struct.js';
import { O_CLOEXEC, O_NONBLOCK } from './fd.js';
import { check, errno, rawSyscall, syscall } from './syscall.js';

const socket = syscall('socket');
const socketpair = syscall('socketpair');
const bind = syscall('bind');
const listen = syscall('listen');
const connect = syscall('connect');
const accept4 = rawSyscall('accept4');
const getsockname = rawSyscall('getsockname');
const getsockopt = rawSyscall('getsockopt');
const shutdown = rawSyscall('shutdown');

const [AF_UNIX, SOL_SOCKET, SO_TYPE, SO_ACCEPTCONN, SHUT_WR] = [1, 1, 3, 30, 1];
const TYPES = { stream: 1, datagram: 2, packet: 5 };
const FLAGS = O_CLOEXEC | O_NONBLOCK;
const MAX_PATH = 107;
const SocketAddress = struct({ family: field.u16, path: field.text(MAX_PATH + 1) });

export type SocketKind = keyof typeof TYPES;

export class SocketError extends BelltrapError<'SOCKET_IN_USE' | 'BAD_SOCKET_PATH'> {}

function addressFor(path: string): Buffer {
  if (path === '' || Buffer.byteLength(path) > MAX_PATH) {
    throw new SocketError(
      'BAD_SOCKET_PATH',
      `a socket path takes 1 to ${MAX_PATH} bytes: '${path}'`,
    );
  }
  return SocketAddress.encode({ family: AF_UNIX, path });
}

function openSocket(kind: SocketKind, prepare: (fd: number) => void): number {
  const fd = socket(AF_UNIX, TYPES[kind] | FLAGS, 0);
  try {
    prepare(fd);
    return fd;
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}

/** A connected, non-blocking socket. Throws EAGAIN if the listener's backlog is full. */
export function connectUnix(path: string, kind: SocketKind = 'stream'): number {
  return openSocket(kind, (fd) => connect(fd, addressFor(path), SocketAddress.size));
}

export function socketPair(kind: SocketKind = 'stream'): [number, number] {
  const fds = new Int32Array(2);
  socketpair(AF_UNIX, TYPES[kind] | FLAGS, 0, fds);
  return [fds[0]!, fds[1]!];
}

/** Removes a socket file that nobody serves. A live socket, or any other file, is an error. */
function removeStale(path: string, kind: SocketKind): void {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (!stats) return;
  if (!stats.isSocket()) {
    throw new SocketError(
      'BAD_SOCKET_PATH',
      `${path} exists and is no socket: choose another path`,
    );
  }
  try {
    closeSync(connectUnix(path, kind));
  } catch (error) {
    // Its last owner's warden may remove it at this very moment.
    if (codeOf(error) === 'ECONNREFUSED' || codeOf(error) === 'ENOENT') {
      rmSync(path, { force: true });
      return;
    }
    if (codeOf(error) !== 'EAGAIN' && codeOf(error) !== 'EPROTOTYPE') throw error;
  }
  throw new SocketError(
    'SOCKET_IN_USE',
    `${path} is in use: stop its server or choose another path`,
  );
}

/**
 * A non-blocking socket at `path` with mode 0600, listening if it is a stream. A stale socket is
 * replaced. `net.Server` takes the result as `listen({ fd })`. The caller removes the file.
 */
export function listenUnix(path: string, kind: SocketKind = 'stream'): number {
  const address = addressFor(path);
  try {
    removeStale(path, kind);
    return openSocket(kind, (fd) => {
      // The file takes its mode from the socket, so there is no moment at which it is open to all.
      fchmodSync(fd, 0o600);
      bind(fd, address, SocketAddress.size);
      if (kind === 'stream') listen(fd, 128);
    });
  } catch (cause) {
    if (cause instanceof SocketError) throw cause;
    // Where connect(2) or bind(2) says ENOENT, it is the folder that is missing.
    const reason = codeOf(cause) === 'ENOENT' ? 'its folder does not exist' : reasonOf(cause);
    throw new SocketError('BAD_SOCKET_PATH', `cannot listen on ${path}: ${reason}`, { cause });
  }
}

/** The next connection, non-blocking, or nothing if none waits. */
export function acceptUnix(listener: number): number | undefined {
  const fd = accept4(listener, 0, 0, FLAGS);
  return fd === -errno.EAGAIN || fd === -errno.ECONNABORTED ? undefined : check(fd, 'accept');
}

function socketOption(fd: number, name: number): number {
  const value = new Int32Array(1);
  getsockopt(fd, SOL_SOCKET, name, value, Uint32Array.of(value.byteLength));
  return value[0]!;
}

export function isListening(fd: number): boolean {
  return socketOption(fd, SO_ACCEPTCONN) !== 0;
}

export function isDatagram(fd: number): boolean {
  return socketOption(fd, SO_TYPE) === TYPES.datagram;
}

/** The file of a Unix socket that listens or takes datagrams. Nothing for any other descriptor. */
export function boundPath(fd: number): string | undefined {
  const bytes = Buffer.alloc(SocketAddress.size);
  getsockname(fd, bytes, Uint32Array.of(bytes.length));
  const { family, path } = SocketAddress.read(bytes);
  if (family !== AF_UNIX || path === '') return undefined;
  return isListening(fd) || isDatagram(fd) ? path : undefined;
}

export function shutDownWriting(fd: number): void {
  shutdown(fd, SHUT_WR);
}
