import { request as httpRequest, type IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { reasonOf } from '../../base/errors.js';
import { connectUnix } from '../../sys/unix-socket.js';
import type { CommandName } from '../../vmm/control/commands.js';
import type { VmmEvent } from '../../vmm/control/events.js';
import { type ApiClient, ApiError } from '../client.js';
import { EVENTS_ROUTE, methodOf, ROUTE_PREFIX } from '../names.js';
import { FdSocket } from './fd-socket.js';

/** The causes in an error's body, less the first where that says nothing. */
function explain(body: string, status: number): string {
  try {
    const causes = JSON.parse(body) as string[];
    return causes.slice(causes.length > 1 ? 1 : 0).join(': ');
  } catch {
    return `the monitor answered with status ${status}`;
  }
}

/** A client of the REST API, with a connection for each request. */
export class RestClient implements ApiClient {
  private readonly sockets = new Set<FdSocket>();

  constructor(private readonly path: string) {}

  async call(name: CommandName, request?: unknown, fds?: readonly number[]): Promise<unknown> {
    const sent = request === undefined ? undefined : JSON.stringify(request);
    const response = await this.send(methodOf(name), name, sent, fds);
    const body = await text(response);
    const status = response.statusCode!;
    if (status >= 300) throw new ApiError('REFUSED', explain(body, status));
    return body === '' ? undefined : JSON.parse(body);
  }

  async watch(listener: (event: VmmEvent) => void): Promise<{ ended: Promise<void> }> {
    const response = await this.send('GET', EVENTS_ROUTE);
    if (response.statusCode !== 200) throw new ApiError('REFUSED', 'this monitor sends no events');
    const lines = createInterface({ input: response });
    lines.on('line', (line) => listener(JSON.parse(line) as VmmEvent));
    return { ended: new Promise((end) => lines.once('close', end).on('error', () => end())) };
  }

  [Symbol.dispose](): void {
    for (const socket of this.sockets) socket.destroy();
  }

  private async send(
    method: string,
    route: string,
    body?: string,
    fds?: readonly number[],
  ): Promise<IncomingMessage> {
    try {
      const socket = new FdSocket(connectUnix(this.path), fds);
      this.sockets.add(socket.once('close', () => this.sockets.delete(socket)));
      const createConnection = (): Socket => socket as unknown as Socket;
      const options = { method, path: `${ROUTE_PREFIX}${route}`, createConnection };
      return await new Promise((resolve, reject) => {
        httpRequest(options, resolve).on('error', reject).end(body);
      });
    } catch (cause) {
      const message = `no monitor answers on ${this.path} (${reasonOf(cause)}): check that it runs`;
      throw new ApiError('UNREACHABLE', message, { cause });
    }
  }
}
