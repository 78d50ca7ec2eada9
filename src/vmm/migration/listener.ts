import { once } from 'node:events';
import { closeSync, rmSync } from 'node:fs';
import { createServer, type Server, Socket } from 'node:net';
import { log } from '../../base/log.js';
import type { Step } from '../../generated/snapshot.js';
import { duplicate } from '../../sys/fd.js';
import { receiveWithFds } from '../../sys/fd-passing.js';
import { FdWatcher } from '../../sys/fd-watcher.js';
import { acceptUnix, listenUnix } from '../../sys/unix-socket.js';
import { Cleanup } from '../cleanup.js';
import { MigrationError } from '../errors.js';
import type { Address } from './address.js';
import { GREETING, Link, SILENCE_MS, troubleOf } from './link.js';

/** Callers that have yet to say what they want. Past this, the oldest is dropped. */
const MAX_STRANGERS = 16;

/** Takes over the link of a caller, and gets its first step. */
export type OnCall = (link: Link, first: Step) => void;

/** Waits for other monitors. A caller that is none, or has no good certificate, is dropped alone. */
export class Listener implements Disposable {
  onCall: OnCall = (link) => link[Symbol.dispose]();
  private readonly cleanup = new Cleanup();
  private readonly strangers = new Set<Cleanup>();

  static async open(address: Address): Promise<Listener> {
    const listener = new Listener();
    if ('path' in address) listener.listenUnix(address.path);
    else await listener.listenTcp(address);
    return listener;
  }

  [Symbol.dispose](): void {
    this.cleanup[Symbol.dispose]();
    for (const stranger of this.strangers) stranger[Symbol.dispose]();
  }

  /** What it is given is undone if the caller is dropped. */
  private admit(): Cleanup {
    const [stranger, [oldest]] = [new Cleanup(), this.strangers];
    if (this.strangers.size >= MAX_STRANGERS) oldest?.[Symbol.dispose]();
    this.strangers.add(stranger);
    stranger.defer(() => this.strangers.delete(stranger));
    return stranger;
  }

  /** `start` is as much of the greeting as has been read. */
  private async hear(link: Link, start: Buffer = Buffer.alloc(0)): Promise<void> {
    const stranger = this.admit();
    stranger.use(link);
    try {
      const greeting = Buffer.concat([start, await link.read(GREETING.length - start.length)]);
      if (!greeting.equals(GREETING)) throw new Error('it is no Belltrap monitor');
      const first = await link.receive();
      this.strangers.delete(stranger);
      this.onCall(link, first);
    } catch (error) {
      stranger[Symbol.dispose]();
      log.info(`dropped a caller: ${troubleOf(error)}`);
    }
  }

  private listenUnix(path: string): void {
    const fd = listenUnix(path);
    this.cleanup.defer(() => {
      closeSync(fd);
      rmSync(path, { force: true });
    });
    const accept = (): void => {
      try {
        const client = acceptUnix(fd);
        if (client !== undefined) this.awaitDescriptors(client);
      } catch (error) {
        log.warnOnce('accept', `cannot take a migration's connection: ${troubleOf(error)}`);
      }
    };
    this.cleanup.use(new FdWatcher(fd, accept)).want({ readable: true });
  }

  /** Node would drop the descriptors, so it gets the socket only after them. */
  private awaitDescriptors(client: number): void {
    const stranger = this.admit();
    stranger.defer(() => closeSync(client));
    const onReadable = (): void => {
      const start = Buffer.alloc(GREETING.length);
      try {
        const received = receiveWithFds(client, start);
        if (!received) return;
        const socket = new Socket({ fd: duplicate(client), readable: true, writable: true });
        stranger[Symbol.dispose]();
        void this.hear(new Link(socket, received.fds), start.subarray(0, received.length));
      } catch {
        stranger[Symbol.dispose]();
      }
    };
    stranger.use(new FdWatcher(client, onReadable)).want({ readable: true });
  }

  private async listenTcp({
    url,
    host,
    port,
    tls,
  }: Extract<Address, { port: number }>): Promise<void> {
    const onSocket = (socket: Socket): void => void this.hear(new Link(socket.setNoDelay()));
    let server: Server;
    try {
      const strict = { requestCert: true, rejectUnauthorized: true, handshakeTimeout: SILENCE_MS };
      server = tls
        ? (await import('node:tls')).createServer(
            { ...tls, ...strict, minVersion: 'TLSv1.3' },
            onSocket,
          )
        : createServer(onSocket);
      await once(server.listen({ host, port }), 'listening');
    } catch (cause) {
      const message = `cannot listen on ${url} (${troubleOf(cause)}): check the address and tls_dir`;
      throw new MigrationError('LINK_FAILED', message, { cause });
    }
    server.on('error', (error) => log.warnOnce('accept', `${url}: ${troubleOf(error)}`));
    server.on('tlsClientError', (error: Error, socket: Socket) => {
      log.warnOnce('tls', `refused a migration's source (${troubleOf(error)}): check its tls_dir`);
      socket.destroy();
    });
    this.cleanup.defer(() => server.close());
  }
}
