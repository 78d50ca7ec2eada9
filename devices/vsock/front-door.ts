import { type DeviceContext, HostListener, type HostSocket, UsageError } from 'belltrap';
import { listenerPath, readLine, sendLine } from './handshake.js';
import { MAX_PORT } from './protocol.js';
import { MAX_CONNECTIONS, type Switchboard } from './switchboard.js';

/** How long a client has to say which port it wants. */
const LINE_TIMEOUT_MS = 30_000;
/** What `struct sockaddr_un` holds. */
const MAX_PATH_BYTES = 107;

/** The device's Unix socket, through which the host's programs dial the guest. */
export class FrontDoor implements Disposable {
  private readonly listener: HostListener;
  private accepting: AbortController | undefined;
  private readonly greeting = new Set<HostSocket>();

  constructor(
    path: string,
    private readonly switchboard: Switchboard,
    keep: DeviceContext['keep'] | undefined,
  ) {
    const excess = Buffer.byteLength(listenerPath(path, MAX_PORT)) - MAX_PATH_BYTES;
    if (excess > 0) {
      throw new UsageError(`${path} leaves no room for _PORT: shorten it by ${excess} bytes`);
    }
    this.listener = new HostListener(path, keep);
  }

  /** Starts to accept clients. */
  open(): void {
    this.accepting = new AbortController();
    void this.listener.serve((socket) => void this.greet(socket), this.accepting.signal);
  }

  /** Leaves new clients waiting, for the process that takes over. */
  shut(): void {
    this.accepting?.abort();
  }

  [Symbol.dispose](): void {
    this.listener[Symbol.dispose]();
    for (const socket of this.greeting) socket[Symbol.dispose]();
  }

  private async greet(socket: HostSocket): Promise<void> {
    const hangUp = (): void => socket[Symbol.dispose]();
    if (this.greeting.add(socket).size > MAX_CONNECTIONS) hangUp();
    const timer = setTimeout(hangUp, LINE_TIMEOUT_MS);
    const port = await readLine(socket, 'CONNECT');
    clearTimeout(timer);
    this.greeting.delete(socket);
    if (port === undefined) {
      hangUp();
      return;
    }
    this.switchboard.connect(socket, port, (hostPort) => {
      if (hostPort !== undefined) sendLine(socket, 'OK', hostPort);
    });
  }
}
