import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { settlesWithin } from '../../base/deadline.js';
import { messageOf } from '../../base/errors.js';
import { log } from '../../base/log.js';
import { FdWatcher } from '../../sys/fd-watcher.js';
import { acceptUnix } from '../../sys/unix-socket.js';
import type { ControlLoop } from '../../vmm/control/control-loop.js';
import type { Endpoint } from '../event-monitor.js';
import { readBody } from '../read-body.js';
import { openApiSocket } from './api-socket.js';
import { FdSocket } from './fd-socket.js';
import { PassedFiles } from './passed-files.js';
import { reply } from './reply.js';
import { route } from './routes.js';

/** Past this, each new client costs the one that has been quiet for longest its connection. */
const MAX_CONNECTIONS = 512;
/** How long replies that are on their way get, when the server closes. */
const CLOSE_GRACE_MS = 500;
const ACCEPT_RETRY_MS = 100;

/** The REST API on a Unix socket. */
export class RestServer implements AsyncDisposable {
  private readonly http = createServer({ requireHostHeader: false });
  /** The one that was used last is last. */
  private readonly connections = new Set<FdSocket>();
  private readonly answering = new Map<Promise<unknown>, FdSocket>();
  private readonly listener: ReturnType<typeof openApiSocket>;
  private readonly watcher: FdWatcher;
  private readonly files: PassedFiles;

  constructor(
    private readonly loop: ControlLoop,
    endpoint: Endpoint,
  ) {
    this.listener = openApiSocket(endpoint);
    this.files = new PassedFiles(loop);
    // A client such as socat stops sending before it reads the answer. Connections do not expire.
    Object.assign(this.http, { httpAllowHalfOpen: true, keepAliveTimeout: 0 });
    this.http.on('request', (request, response) => void this.serve(request, response));
    this.watcher = new FdWatcher(this.listener.fd, () => this.accept()).want({ readable: true });
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.watcher[Symbol.dispose]();
    this.listener[Symbol.dispose]();
    await settlesWithin(Promise.all(this.answering.keys()), CLOSE_GRACE_MS);
    for (const socket of this.connections) socket.destroy();
  }

  private accept(): void {
    try {
      const fd = acceptUnix(this.listener.fd);
      if (fd === undefined) return;
      if (this.connections.size >= MAX_CONNECTIONS) this.dropIdlest();
      const socket = new FdSocket(fd);
      this.connections.add(socket);
      socket.once('close', () => this.connections.delete(socket));
      this.http.emit('connection', socket);
    } catch (error) {
      log.warnOnce('accept', `the API cannot take a client: ${messageOf(error)}`);
      this.dropIdlest();
      this.watcher.want({});
      setTimeout(() => this.watcher.want({ readable: true }), ACCEPT_RETRY_MS).unref();
    }
  }

  private dropIdlest(): void {
    const busy = new Set(this.answering.values());
    [...this.connections].find((socket) => !busy.has(socket) && !socket.destroyed)?.destroy();
  }

  private async serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const socket = request.socket as unknown as FdSocket;
    if (this.connections.delete(socket)) this.connections.add(socket);
    response.setHeader('Server', 'Cloud Hypervisor API');
    const sent: Promise<unknown> = new Promise((done) => response.once('close', done));
    let [fds, status] = [[] as number[], 400];
    try {
      const body = await readBody(request);
      [fds, status] = [socket.takeFds(), 500];
      this.answering.set(sent, socket);
      void sent.then(() => this.answering.delete(sent));
      await route(this.loop, { request, response, body, fds });
    } catch (error) {
      if (response.headersSent) response.destroy();
      else reply(response, status, [messageOf(error)]);
    } finally {
      this.files.settle(fds);
    }
  }
}
