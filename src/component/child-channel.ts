import { closeSync } from 'node:fs';
import { receiveWithFds, sendWithFds } from '../sys/fd-passing.js';
import { FdWatcher } from '../sys/fd-watcher.js';
import { type ChildMessage, errorFromReport, MAX_MESSAGE_BYTES } from './parent-channel.js';

/**
 * The parent's end of the line to a device process. It listens only until the child's report, which
 * is before the child has met a guest, and then holds the line open.
 */
export class ChildChannel implements Disposable {
  /** The descriptors that the child wants kept, which become the caller's; or why it did not start. */
  readonly report: Promise<Map<string, number>>;
  private readonly watcher: FdWatcher;
  private resolve!: (kept: Map<string, number>) => void;
  private reject!: (error: unknown) => void;
  private listening = true;

  /** Takes over the socket. */
  constructor(private readonly fd: number) {
    this.report = new Promise((...settle) => ([this.resolve, this.reject] = settle));
    this.watcher = new FdWatcher(fd, () => this.read()).want({ readable: true });
  }

  /** For when the child has ended. A report that it left goes before `error`. */
  abandon(error: Error): void {
    this.read();
    this.reject(error);
  }

  [Symbol.dispose](): void {
    this.stopListening();
    closeSync(this.fd);
  }

  private read(): void {
    const bytes = Buffer.allocUnsafe(MAX_MESSAGE_BYTES);
    try {
      for (let packet; this.listening && (packet = receiveWithFds(this.fd, bytes));) {
        if (packet.length === 0) this.stopListening();
        else
          this.take(
            JSON.parse(bytes.toString('utf8', 0, packet.length)) as ChildMessage,
            packet.fds,
          );
      }
    } catch (error) {
      this.stopListening();
      this.reject(error);
    }
  }

  private take(message: ChildMessage, fds: number[]): void {
    if (message.type === 'variables') {
      const values = Object.fromEntries(message.names.map((name) => [name, process.env[name]]));
      sendWithFds(this.fd, Buffer.from(JSON.stringify(values)));
      return;
    }
    this.stopListening();
    if (message.type === 'failed') this.reject(errorFromReport(message));
    else this.resolve(new Map(fds.map((fd, i) => [message.kept[i] ?? `${i}`, fd])));
  }

  private stopListening(): void {
    this.listening = false;
    this.watcher[Symbol.dispose]();
  }
}
