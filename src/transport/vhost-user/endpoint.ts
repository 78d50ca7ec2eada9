import { closeSync } from 'node:fs';
import { resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, reasonOf } from '../../base/errors.js';
import { FdWatcher } from '../../sys/fd-watcher.js';
import { removeOwnFile } from '../../sys/own-files.js';
import { acceptUnix, connectUnix, listenUnix, SocketError } from '../../sys/unix-socket.js';
import { MessageSocket } from './message-socket.js';

const RETRY_MS = 50;
/** What connecting gives while the peer is not there yet. */
const NOT_YET = ['ENOENT', 'ECONNREFUSED', 'EAGAIN'];

/** Whether our side listens on the socket, or connects to it. Either end can do either. */
export type SocketMode = 'server' | 'client';

/** Where one peer after another comes from. */
export class Endpoint implements Disposable {
  private readonly listener: { readonly fd: number; readonly file: string } | undefined;
  private readonly closing = new AbortController();
  private first = true;

  constructor(
    readonly path: string,
    mode: SocketMode,
  ) {
    if (mode === 'server') this.listener = { fd: listenUnix(path), file: resolve(path) };
  }

  /** Waits for the next peer. Gives nothing once this is disposed. */
  async next(): Promise<MessageSocket | undefined> {
    const { listener } = this;
    while (!this.closing.signal.aborted) {
      if (listener) await this.pending(listener.fd);
      // Also between connections: a peer that hangs up at once must not make us spin.
      else if (!this.first) await sleep(RETRY_MS);
      this.first = false;
      const fd = this.open();
      if (fd !== undefined) return new MessageSocket(fd);
    }
    return undefined;
  }

  [Symbol.dispose](): void {
    if (this.closing.signal.aborted) return;
    this.closing.abort();
    if (!this.listener) return;
    closeSync(this.listener.fd);
    removeOwnFile(this.listener.file);
  }

  private open(): number | undefined {
    if (this.closing.signal.aborted) return undefined;
    if (this.listener) return acceptUnix(this.listener.fd);
    try {
      return connectUnix(this.path);
    } catch (cause) {
      if (NOT_YET.includes(codeOf(cause) ?? '')) return undefined;
      const message = `cannot connect to ${this.path}: ${reasonOf(cause)}`;
      throw new SocketError('BAD_SOCKET_PATH', message, { cause });
    }
  }

  private pending(listener: number): Promise<void> {
    const { signal } = this.closing;
    return new Promise((done) => {
      const finish = (): void => {
        watcher[Symbol.dispose]();
        signal.removeEventListener('abort', finish);
        done();
      };
      const watcher = new FdWatcher(listener, finish).want({ readable: true });
      signal.addEventListener('abort', finish);
    });
  }
}
