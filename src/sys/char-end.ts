import { setImmediate as nextTurn } from 'node:timers/promises';
import { Condition } from '../base/condition.js';
import { settlesWithin } from '../base/deadline.js';
import { BelltrapError, reasonOf, UsageError } from '../base/errors.js';
import { log } from '../base/log.js';
import { KiB, MiB } from '../base/size.js';
import { ByteQueue } from './byte-queue.js';
import { type CharBackend, fileBackend, type Keep, type Peer } from './char-backends.js';
import { ptyBackend, socketBackend, ttyBackend } from './char-backends.js';
import { Poll, pollNow, type StreamPort } from './stream-port.js';
import { errno, SystemError } from './syscall.js';
import type { WindowSize } from './terminal.js';

/** Where the host's end of a character device is. */
export interface CharEndConfig {
  readonly mode: 'tty' | 'pty' | 'file' | 'socket' | 'null';
  /** The path for mode `file`. */
  readonly file?: string | undefined;
  /** The path for mode `socket`. */
  readonly socket?: string | undefined;
  /** In mode `tty`, false leaves standard input alone, for another end to read. */
  readonly input?: boolean | undefined;
  /** A device's `context.keep`, so that the pseudo-terminal or the socket outlives its process. */
  readonly keep?: Keep | undefined;
}

const BACKLOG = MiB;
const HIGH_WATER = 64 * KiB;
const READ_AHEAD = 64 * KiB;
/** On closing, a reader that takes nothing for this long is given up on. */
const LINGER_MS = 1000;

const isRetry = (result: number): boolean => result === -errno.EAGAIN || result === -errno.EINTR;

/**
 * The host's end of a serial port or a console. Input waits at its source until there is room for
 * it. While nobody is connected, the last 1 MiB of output is kept for whoever comes.
 */
export class CharEnd implements Disposable, AsyncDisposable {
  private readonly backlog = new ByteQueue(BACKLOG);
  private readonly received = new ByteQueue(READ_AHEAD);
  private readonly scratch = Buffer.allocUnsafeSlow(READ_AHEAD);
  private readonly changed = new Condition();
  private state: 'open' | 'started' | 'closed' = 'open';
  private input: StreamPort | undefined;
  private output: StreamPort | undefined;
  private peer: Peer = {};

  /** Use `openCharEnd`. */
  constructor(private readonly backend: CharBackend) {}

  /** The path of the pseudo-terminal, in mode `pty`. */
  get pty(): string | undefined {
    return this.backend.pty;
  }

  /** For when another process takes over: closing then leaves the file, even if it is unused. */
  release(): void {
    this.backend.release?.();
  }

  /** The terminal's size now, if there is a terminal and it has one. */
  size(): WindowSize | undefined {
    return this.state === 'closed' ? undefined : this.backend.size?.();
  }

  /**
   * Empties the file, unless told to `append`, makes the terminal raw, and lets bytes flow. Later
   * calls do nothing.
   */
  start({ append = false } = {}): void {
    if (this.state !== 'open') return;
    this.state = 'started';
    this.backend.start((peer) => this.attach(peer), append);
  }

  /** Takes up to `limit` bytes of the input that has arrived; there may be none. */
  read(limit: number): Buffer {
    const bytes = Buffer.from(this.received.peek().subarray(0, limit));
    this.received.drop(bytes.length);
    this.receive();
    return bytes;
  }

  /** Resolves to true when `read` has something, or to false once aborted or closed. */
  readable(signal?: AbortSignal): Promise<boolean> {
    return this.until(() => this.received.length > 0, signal);
  }

  /** Copies `bytes` out. After false, wait for `drained`, or the oldest output may be dropped. */
  write(bytes: Uint8Array): boolean {
    this.backlog.push(bytes);
    this.send();
    return !this.output || this.backlog.length < HIGH_WATER;
  }

  /** Resolves to true when all output is out or nobody is connected; false once aborted or closed. */
  drained(signal?: AbortSignal): Promise<boolean> {
    return this.until(() => !this.output || this.backlog.length === 0, signal);
  }

  /** Closes once the reader has taken the output, or has stopped taking it. */
  async [Symbol.asyncDispose](): Promise<void> {
    const drained = this.drained();
    for (let left = Infinity; this.backlog.length < left;) {
      left = this.backlog.length;
      if (await settlesWithin(drained, LINGER_MS)) break;
      // If it was we who stalled, the reader's progress shows only in the turn that follows.
      await nextTurn();
    }
    this[Symbol.dispose]();
  }

  [Symbol.dispose](): void {
    if (this.state === 'closed') return;
    this.state = 'closed';
    this.closeInput();
    this.closeOutput();
    this.backend.close();
  }

  private attach(peer: Peer): void {
    [this.peer, this.input, this.output] = [peer, peer.input, peer.output];
    this.receive();
    this.send();
  }

  private receive(): void {
    while (this.input && !this.input.waiting && this.received.room > 0) {
      const count = this.input.read(this.scratch.subarray(0, this.received.room));
      if (count > 0) this.received.push(this.scratch.subarray(0, count));
      else if (isRetry(count)) this.input.once(Poll.In, () => this.receive());
      else if (!this.peer.next) this.closeInput();
      // A client that has only finished sending still gets output.
      else if (count === 0) this.input.once(Poll.HangUp, () => this.hangUp());
      else this.hangUp();
    }
    this.notify();
  }

  private send(): void {
    while (this.output && !this.output.waiting && this.backlog.length > 0) {
      const count = this.output.write(this.backlog.peek());
      if (count > 0) {
        this.backlog.drop(count);
      } else if (isRetry(count) && (pollNow(this.output.fd, 0) & Poll.HangUp) === 0) {
        this.output.once(Poll.Out, () => this.send());
      } else if (this.peer.keepsInput) {
        this.hangUp();
      } else {
        const reason = reasonOf(new SystemError(count, 'write'));
        if (!this.peer.next && count !== -errno.EPIPE) log.warn(`console output stops: ${reason}`);
        this.closeOutput();
      }
    }
    this.notify();
  }

  private hangUp(): void {
    this.closeInput();
    this.closeOutput();
    this.peer.next?.();
  }

  private closeInput(): void {
    this.input?.[Symbol.dispose]();
    this.input = undefined;
  }

  private closeOutput(): void {
    this.output?.[Symbol.dispose]();
    this.output = undefined;
    this.notify();
  }

  private notify(): void {
    this.changed.notify();
  }

  private async until(holds: () => boolean, signal?: AbortSignal): Promise<boolean> {
    const isOpen = (): boolean => this.state !== 'closed';
    return (await this.changed.until(() => !isOpen() || holds(), signal)) && isOpen();
  }
}

function openBackend(config: CharEndConfig): CharBackend {
  const { mode } = config;
  if (mode === 'tty') return ttyBackend(config.input ?? true);
  if (mode === 'pty') return ptyBackend(config.keep);
  const path = mode === 'null' ? '/dev/null' : config[mode];
  if (!path) throw new UsageError(`mode '${mode}' needs a path: give ${mode}=PATH`);
  return mode === 'socket' ? socketBackend(path, config.keep) : fileBackend(path);
}

/** Opens the host's end of a character device. No file or terminal changes before its `start`. */
export function openCharEnd(config: CharEndConfig): CharEnd {
  try {
    return new CharEnd(openBackend(config));
  } catch (cause) {
    if (cause instanceof UsageError || config.mode === 'socket') throw cause;
    const what = config.mode === 'file' ? config.file! : `a ${config.mode} end`;
    const message = `cannot open ${what} for output (${reasonOf(cause)}): choose another`;
    throw new BelltrapError('BAD_CHAR_END', message, { cause });
  }
}
