import { once } from 'node:events';
import { closeSync } from 'node:fs';
import { connect, Socket } from 'node:net';
import { withDeadline } from '../../base/deadline.js';
import { sendWithFds } from '../../sys/fd-passing.js';
import { connectUnix } from '../../sys/unix-socket.js';
import { MigrationError } from '../errors.js';
import type { Address } from './address.js';
import { GREETING, Link, troubleOf } from './link.js';

const CONNECT_MS = 20_000;

function dialUnix(path: string, fds: readonly number[]): Link {
  const fd = connectUnix(path);
  try {
    sendWithFds(fd, GREETING, fds);
  } catch (error) {
    closeSync(fd);
    throw error;
  }
  return new Link(new Socket({ fd, readable: true, writable: true }));
}

async function dialTcp({ host, port, tls }: Extract<Address, { port: number }>): Promise<Link> {
  const socket = tls
    ? (await import('node:tls')).connect({
        host,
        port,
        ...tls,
        minVersion: 'TLSv1.3',
        rejectUnauthorized: true,
      })
    : connect({ host, port });
  const link = new Link(socket.setNoDelay());
  try {
    await withDeadline(
      once(socket, tls ? 'secureConnect' : 'connect'),
      CONNECT_MS,
      () => new Error('no answer'),
    );
  } catch (error) {
    link[Symbol.dispose]();
    throw error;
  }
  socket.write(GREETING);
  return link;
}

/** Connects to a monitor that waits for a VM. Only a Unix socket carries `fds`. */
export async function dial(address: Address, fds: readonly number[] = []): Promise<Link> {
  try {
    return 'path' in address ? dialUnix(address.path, fds) : await dialTcp(address);
  } catch (cause) {
    const remedy = 'check that vm.receive-migration is waiting there';
    const message = `cannot connect to ${address.url} (${troubleOf(cause)}): ${remedy}`;
    throw new MigrationError('LINK_FAILED', message, { cause });
  }
}
