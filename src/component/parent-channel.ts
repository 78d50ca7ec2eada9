// The line between a spawned device process and its parent: a JSON message to a packet. The child
// says how its start went, and the line's closing tells it that the parent is gone.
import { BelltrapError, codeOf, messageOf, UsageError } from '../base/errors.js';
import type { Inheritance } from '../device/keeper.js';
import type { RateLimit } from '../device/rate-limiter.js';
import { receiveWithFds, sendWithFds } from '../sys/fd-passing.js';
import { FdWatcher } from '../sys/fd-watcher.js';

export const MAX_MESSAGE_BYTES = 131_072;
const MAX_TEXT = 8192;

/** What a parent says on the child's command line. Numbers are the child's descriptors. */
export interface Birth {
  readonly line: number;
  readonly warden: number;
  readonly rateLimit?: RateLimit | undefined;
  readonly rateLimitFd?: number | undefined;
  /** Only under a supervisor. */
  readonly inheritance?: Inheritance | undefined;
}

export type ChildMessage =
  /** Asks for the variables that the definition declares. The answer is an object of them. */
  | { readonly type: 'variables'; readonly names: readonly string[] }
  /** Comes with a descriptor for each name. */
  | { readonly type: 'ready'; readonly kept: readonly string[] }
  | { readonly type: 'failed'; readonly code: string; readonly message: string };

export function errorFromReport({ code, message }: { code: string; message: string }): Error {
  return code === 'USAGE' ? new UsageError(message) : new BelltrapError(code, message);
}

/** The child's end. */
export class ParentChannel {
  /** Resolves when the parent has closed its end, or died. */
  readonly closed: Promise<void>;
  private readonly watcher: FdWatcher;
  private reported = false;
  private onAnswer: ((text: string) => void) | undefined;

  constructor(readonly birth: Birth) {
    let close!: () => void;
    this.closed = new Promise((resolve) => (close = resolve));
    this.watcher = new FdWatcher(birth.line, ({ failed }) => {
      const bytes = Buffer.allocUnsafe(MAX_MESSAGE_BYTES);
      const length = failed ? 0 : receiveWithFds(birth.line, bytes)?.length;
      if (length === undefined) return;
      this.onAnswer?.(length > 0 ? bytes.toString('utf8', 0, length) : '{}');
      if (length > 0) return;
      this.watcher[Symbol.dispose]();
      close();
    });
    this.watcher.want({ readable: true }).unref();
  }

  /** The descriptors that the parent passed for the runtime's own use. */
  get fds(): number[] {
    const { line, warden, rateLimitFd, inheritance } = this.birth;
    const kept = Object.values(inheritance?.kept ?? {});
    return [line, warden, rateLimitFd, inheritance?.checkpointFd, ...kept].filter(
      (fd) => fd !== undefined,
    );
  }

  /** The parent's values of these environment variables. */
  async variables(names: readonly string[]): Promise<object> {
    const answer = new Promise<string>((resolve) => (this.onAnswer = resolve));
    this.watcher.ref();
    this.send({ type: 'variables', names });
    const text = await Promise.race([answer, this.closed.then(() => '{}')]);
    this.watcher.unref();
    return JSON.parse(text) as object;
  }

  reportReady(kept: ReadonlyMap<string, number>): void {
    this.reported = true;
    this.send({ type: 'ready', kept: [...kept.keys()] }, [...kept.values()]);
  }

  /** False if the start has been reported already, so that the error is the child's to show. */
  reportFailure(error: unknown): boolean {
    if (this.reported) return false;
    this.reported = true;
    const message = messageOf(error).slice(0, MAX_TEXT);
    this.send({ type: 'failed', code: codeOf(error) ?? 'START_FAILED', message });
    return true;
  }

  private send(message: ChildMessage, fds: number[] = []): void {
    try {
      sendWithFds(this.birth.line, Buffer.from(JSON.stringify(message)), fds);
    } catch (error) {
      // These mean that the parent is gone, which `closed` reports.
      if (codeOf(error) !== 'EPIPE' && codeOf(error) !== 'ECONNRESET') throw error;
    }
  }
}
