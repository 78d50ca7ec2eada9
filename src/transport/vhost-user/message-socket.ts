import { closeSync } from 'node:fs';
import { settlesWithin } from '../../base/deadline.js';
import { codeOf } from '../../base/errors.js';
import { receiveWithFds, sendWithFds } from '../../sys/fd-passing.js';
import { FdWatcher } from '../../sys/fd-watcher.js';
import { Flag, Header, MAX_PAYLOAD, MAX_TABLE_REGIONS, VhostUserError } from './protocol.js';

/** How long a peer may take over the rest of a message, or over making room for ours. */
const STALL_MS = 30_000;

export interface Message {
  readonly request: number;
  /** Without the version. */
  readonly flags: number;
  readonly payload: Uint8Array;
  readonly fds: readonly number[];
}

export function closeAll(fds: readonly number[]): void {
  for (const fd of fds) closeSync(fd);
}

type Direction = 'readable' | 'writable';

/** Whole vhost-user messages over a stream socket, which it owns. One reader and one writer. */
export class MessageSocket implements Disposable {
  private readonly watcher: FdWatcher;
  private waiting: Partial<Record<Direction, () => void>> = {};
  private closed = false;

  constructor(private readonly fd: number) {
    try {
      this.watcher = new FdWatcher(fd, (ready) => this.wake(ready));
    } catch (error) {
      closeSync(fd);
      throw error;
    }
  }

  /** The next message, whose descriptors become the caller's; or nothing once an end has closed. */
  async receive(): Promise<Message | undefined> {
    const fds: number[] = [];
    try {
      // Waiting first gives the queues a turn, however fast messages come.
      await this.ready('readable');
      const bytes = Buffer.alloc(Header.size);
      if (!(await this.fill(bytes, fds, false))) return undefined;
      const { request, flags, size } = Header.read(bytes);
      const version = flags & Flag.VersionMask;
      if (version !== Flag.Version) throw malformed(`message ${request} has version ${version}`);
      if (size > MAX_PAYLOAD) {
        throw malformed(`message ${request} has ${size} bytes, and ${MAX_PAYLOAD} is the most`);
      }
      const payload = Buffer.alloc(size);
      if (!(await this.fill(payload, fds, true))) return undefined;
      return { request, flags: flags & ~Flag.VersionMask, payload, fds: fds.splice(0) };
    } finally {
      closeAll(fds);
    }
  }

  /** The descriptors stay the caller's. */
  async send({ request, flags, payload, fds }: Message): Promise<void> {
    const header = Header.encode({ request, flags: flags | Flag.Version, size: payload.length });
    const bytes = Buffer.concat([header, payload]);
    for (let done = 0; done < bytes.length;) {
      const sent = this.attempt(() => sendWithFds(this.fd, bytes.subarray(done), done ? [] : fds));
      if (sent === 'closed') throw new VhostUserError('DISCONNECTED', 'the connection has closed');
      if (sent === undefined) await this.readyInTime('writable', 'it reads no more messages');
      else done += sent;
    }
  }

  [Symbol.dispose](): void {
    if (this.closed) return;
    this.closed = true;
    this.wake({ readable: true, writable: true });
    this.watcher[Symbol.dispose]();
    closeSync(this.fd);
  }

  /** False if the connection closed between messages, or from our side. */
  private async fill(bytes: Buffer, fds: number[], begun: boolean): Promise<boolean> {
    for (let done = 0; done < bytes.length;) {
      const midway = begun || done > 0;
      const part = this.attempt(() => receiveWithFds(this.fd, bytes.subarray(done)));
      if (part === undefined) {
        if (midway) await this.readyInTime('readable', 'the rest of a message did not come');
        else await this.ready('readable');
      } else if (part === 'closed' || part.length === 0) {
        if (midway && !this.closed) throw malformed('the connection closed inside a message');
        return false;
      } else {
        done += part.length;
        if (fds.push(...part.fds) > MAX_TABLE_REGIONS) {
          throw malformed(`a message has more than ${MAX_TABLE_REGIONS} descriptors`);
        }
      }
    }
    return true;
  }

  private attempt<Result>(call: () => Result): Result | 'closed' {
    try {
      return this.closed ? 'closed' : call();
    } catch (error) {
      if (codeOf(error) === 'ECONNRESET' || codeOf(error) === 'EPIPE') return 'closed';
      throw error;
    }
  }

  private ready(direction: Direction): Promise<void> {
    if (this.closed) return Promise.resolve();
    return new Promise((resolve) => {
      this.waiting[direction] = resolve;
      this.watch();
    });
  }

  private async readyInTime(direction: Direction, failure: string): Promise<void> {
    if (await settlesWithin(this.ready(direction), STALL_MS)) return;
    throw new VhostUserError('TIMEOUT', failure);
  }

  private wake(ready: Record<Direction, boolean>): void {
    for (const direction of ['readable', 'writable'] as const) {
      if (!ready[direction]) continue;
      this.waiting[direction]?.();
      this.waiting[direction] = undefined;
    }
    this.watch();
  }

  private watch(): void {
    const { readable, writable } = this.waiting;
    this.watcher.want({ readable: readable !== undefined, writable: writable !== undefined });
  }
}

export function malformed(why: string): VhostUserError {
  return new VhostUserError('BAD_MESSAGE', why);
}
