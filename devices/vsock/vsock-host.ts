import type { Socket } from 'node:net';
import { BelltrapError, HostListener, HostSocket } from 'belltrap';
import { checkPort, listenerPath, readLine, sendLine } from './handshake.js';

/** Takes a connection from the guest. */
export type ConnectionHandler = (stream: Socket) => void;

/** The host's end of a guest's sockets. Streams allow a half-close, so `end` each when done. */
export interface VsockHost {
  /** Dials a port in the guest. Rejects with ECONNREFUSED if nothing there accepts. */
  connect(port: number, options?: { signal?: AbortSignal }): Promise<Socket>;
  /** Takes the guest's connections to a port of CID 2, until the result is disposed. */
  listen(port: number, onConnection: ConnectionHandler): Disposable;
}

export function refused(port: number): Error {
  const message = `the guest did not accept a connection to port ${port}: listen on it there`;
  return new BelltrapError('ECONNREFUSED', message);
}

/** Gives a handler its stream. A guest that hangs up must not end a program that has no listener. */
export function handOver(socket: HostSocket, onConnection: ConnectionHandler): void {
  onConnection(socket.toStream().on('error', () => undefined));
}

/** Reaches a guest through the Unix socket of its vsock device: ours, or another monitor's. */
export function vsockHost(socketPath: string): VsockHost {
  return {
    async connect(port, { signal } = {}) {
      checkPort(port);
      using socket = await HostSocket.connect(socketPath, signal).catch((cause: unknown) => {
        signal?.throwIfAborted();
        const message = `cannot connect to ${socketPath} (${(cause as Error).message}): start the VM first`;
        throw new BelltrapError('NO_DEVICE', message, { cause });
      });
      sendLine(socket, 'CONNECT', port);
      const hostPort = await readLine(socket, 'OK', signal);
      signal?.throwIfAborted();
      if (hostPort === undefined) throw refused(port);
      return socket.toStream();
    },
    listen(port, onConnection) {
      const listener = new HostListener(listenerPath(socketPath, checkPort(port)));
      void listener.serve((socket) => handOver(socket, onConnection));
      return listener;
    },
  };
}
