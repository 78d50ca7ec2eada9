import { closeSync } from 'node:fs';
import { Duplex } from 'node:stream';
import { MAX_FDS_PER_MESSAGE, receiveWithFds, sendWithFds } from '../../sys/fd-passing.js';
import { FdWatcher } from '../../sys/fd-watcher.js';

const scratch = Buffer.allocUnsafeSlow(64 * 1024);

/** A Unix stream socket that carries descriptors too, which Node's own would throw away. */
export class FdSocket extends Duplex {
  private readonly watcher: FdWatcher;
  private received: number[] = [];
  private wantsData = false;
  private unsent: { bytes: Buffer; done: (error?: Error) => void } | undefined;

  /** Owns `fd`. `outgoing` descriptors leave with the first bytes, and stay the caller's. */
  constructor(
    private readonly fd: number,
    private outgoing: readonly number[] = [],
  ) {
    super();
    this.watcher = new FdWatcher(fd, () => this.pump());
    // Closing is the only way in which this side says that it has finished.
    this.once('finish', () => this.destroy());
  }

  /** The descriptors that have arrived since the last call. They are now the caller's. */
  takeFds(): number[] {
    return this.received.splice(0);
  }

  override _read(): void {
    this.wantsData = true;
    this.watch();
  }

  override _write(bytes: Buffer, _encoding: string, done: (error?: Error) => void): void {
    // HTTP ends a message with an empty write, by when the peer may have answered and gone.
    if (bytes.length === 0) done();
    else this.unsent = { bytes, done };
    this.attempt(() => this.send());
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.watcher[Symbol.dispose]();
    for (const fd of [this.fd, ...this.takeFds()]) closeSync(fd);
    done(error);
  }

  private pump(): void {
    this.attempt(() => this.receive());
    this.attempt(() => this.send());
  }

  private attempt(step: () => void): void {
    try {
      if (!this.destroyed) step();
      this.watch();
    } catch (error) {
      this.destroy(error as Error);
    }
  }

  private watch(): void {
    this.watcher.want({ readable: this.wantsData, writable: this.unsent !== undefined });
  }

  private receive(): void {
    const message = this.wantsData ? receiveWithFds(this.fd, scratch) : undefined;
    if (!message) return;
    this.received.push(...message.fds);
    if (this.received.length > MAX_FDS_PER_MESSAGE) throw new Error('too many descriptors');
    this.wantsData = false;
    this.push(message.length > 0 ? Buffer.from(scratch.subarray(0, message.length)) : null);
  }

  private send(): void {
    const { unsent } = this;
    const count = unsent && sendWithFds(this.fd, unsent.bytes, this.outgoing);
    if (!unsent || count === undefined) return;
    this.outgoing = [];
    unsent.bytes = unsent.bytes.subarray(count);
    if (unsent.bytes.length > 0) return;
    this.unsent = undefined;
    unsent.done();
  }
}
