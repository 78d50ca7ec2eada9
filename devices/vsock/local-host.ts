import type { Socket } from 'node:net';
import { BelltrapError, HostSocket } from 'belltrap';
import { checkPort, listenerPath } from './handshake.js';
import { Switchboard } from './switchboard.js';
import { type ConnectionHandler, handOver, refused, type VsockHost } from './vsock-host.js';

/** The host's end within the device's own process. Its listeners come before those on disk. */
export class LocalHost implements VsockHost {
  readonly switchboard: Switchboard;
  private readonly listeners = new Map<number, ConnectionHandler>();

  constructor(
    guestCid: number,
    private readonly socketPath: string | undefined,
  ) {
    this.switchboard = new Switchboard(guestCid, (port, signal) => this.dial(port, signal));
  }

  readonly connect: VsockHost['connect'] = async (port, { signal } = {}): Promise<Socket> => {
    checkPort(port);
    signal?.throwIfAborted();
    const [ours, other] = HostSocket.pair();
    using theirs = other;
    const hostPort = await new Promise<number | undefined>((resolve) => {
      const giveUp = (): void => resolve(undefined);
      signal?.addEventListener('abort', giveUp);
      this.switchboard.connect(ours, port, (answer) => {
        signal?.removeEventListener('abort', giveUp);
        resolve(answer);
      });
    });
    signal?.throwIfAborted();
    if (hostPort === undefined) throw refused(port);
    return theirs.toStream();
  };

  readonly listen: VsockHost['listen'] = (port, onConnection) => {
    if (this.listeners.has(checkPort(port))) {
      throw new BelltrapError('EADDRINUSE', `port ${port} has a listener: dispose of that first`);
    }
    const entry: ConnectionHandler = (stream) => onConnection(stream);
    this.listeners.set(port, entry);
    const stop = (): void => {
      if (this.listeners.get(port) === entry) this.listeners.delete(port);
    };
    return { [Symbol.dispose]: stop };
  };

  private dial(port: number, signal: AbortSignal): Promise<HostSocket> {
    const onConnection = this.listeners.get(port);
    if (!onConnection) {
      if (this.socketPath === undefined) return Promise.reject(new Error('no listener'));
      return HostSocket.connect(listenerPath(this.socketPath, port), signal);
    }
    return new Promise((resolve) => {
      const [ours, theirs] = HostSocket.pair();
      // Outside the promise, so that a handler's mistake shows as it would with any other server.
      process.nextTick(handOver, theirs, onConnection);
      resolve(ours);
    });
  }
}
