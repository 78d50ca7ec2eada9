// Descriptors beside gRPC: named ones, in datagrams to a second socket (see `File` in the proto).
import { closeSync } from 'node:fs';
import { resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { MAX_FDS_PER_MESSAGE, receiveWithFds, sendWithFds } from '../../sys/fd-passing.js';
import { FdWatcher } from '../../sys/fd-watcher.js';
import { removeOwnFile } from '../../sys/own-files.js';
import { connectUnix, listenUnix } from '../../sys/unix-socket.js';
import { RpcError } from './rpc-error.js';

/** Enough for the most regions and queues that one call can name. */
const MAX_WAITING = 1024;
const SEND_TIMEOUT_MS = 30_000;

const fdSocketOf = (grpcPath: string): string => `${grpcPath}.fds`;

/** The server's end. It keeps descriptors until a call names them. */
export class FdInbox implements Disposable {
  private readonly path: string;
  private readonly socket: number;
  private readonly watcher: FdWatcher;
  private readonly waiting = new Map<string, number>();
  private readonly text = Buffer.alloc(16_384);

  constructor(grpcPath: string) {
    this.socket = listenUnix(fdSocketOf(grpcPath), 'datagram');
    this.path = resolve(fdSocketOf(grpcPath));
    this.watcher = new FdWatcher(this.socket, () => this.receive()).want({ readable: true });
  }

  /** The descriptor becomes the caller's. */
  take(name: string): number {
    const fd = this.find(name);
    if (fd === undefined)
      throw new RpcError('INVALID_ARGUMENT', `no descriptor is named '${name}'`);
    this.waiting.delete(name);
    return fd;
  }

  /** Closes a descriptor that no call is going to take, if it is there. */
  discard(name: string): void {
    if (this.find(name) !== undefined) this.close(name);
  }

  [Symbol.dispose](): void {
    this.watcher[Symbol.dispose]();
    closeSync(this.socket);
    removeOwnFile(this.path);
    for (const name of this.waiting.keys()) this.close(name);
  }

  /** A call can overtake the event that tells of its descriptors. */
  private find(name: string): number | undefined {
    while (!this.waiting.has(name) && this.receive());
    return this.waiting.get(name);
  }

  private close(name: string): void {
    const fd = this.waiting.get(name);
    if (fd !== undefined) closeSync(fd);
    this.waiting.delete(name);
  }

  private receive(): boolean {
    let message;
    try {
      message = receiveWithFds(this.socket, this.text);
    } catch {
      // Out of descriptors: the call that names the lost ones fails, and says which.
      return false;
    }
    if (!message) return false;
    const names = this.text.toString('utf8', 0, message.length).split('\n');
    message.fds.forEach((fd, i) => {
      const name = names[i] ?? '';
      this.close(name);
      this.waiting.set(name, fd);
    });
    for (const name of this.waiting.keys()) {
      if (name === '' || this.waiting.size > MAX_WAITING) this.close(name);
    }
    return true;
  }
}

let sequence = 0;

/** The descriptors for one call. */
export class FdParcel {
  private readonly names = new Map<number, string>();

  /** The name by which the call's message refers to `fd`. */
  name(fd: number): string {
    if (!this.names.has(fd)) this.names.set(fd, `${process.pid}.${++sequence}`);
    return this.names.get(fd)!;
  }

  /** Call this before the call. */
  async send(grpcPath: string): Promise<void> {
    const entries = [...this.names];
    const socket = connectUnix(fdSocketOf(grpcPath), 'datagram');
    try {
      for (const deadline = Date.now() + SEND_TIMEOUT_MS; entries.length > 0;) {
        const batch = entries.slice(0, MAX_FDS_PER_MESSAGE);
        const text = Buffer.from(batch.map(([, name]) => name).join('\n'));
        const fds = batch.map(([fd]) => fd);
        if (sendWithFds(socket, text, fds) !== undefined) entries.splice(0, batch.length);
        else if (Date.now() < deadline) await sleep(5);
        else throw new RpcError('DEADLINE_EXCEEDED', 'the device takes no descriptors');
      }
    } finally {
      closeSync(socket);
    }
  }
}
