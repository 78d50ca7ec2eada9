import { connect, type Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { MiB } from '../base/size.js';
import { ByteQueue } from '../sys/byte-queue.js';

const RECONNECT_MS = 20;

/**
 * A guest's console or serial port from one boot to its shutdown, through the socket that serves
 * it. Until it is first read it keeps the last 1 MiB, and does not hold the guest up.
 */
export class GuestStream extends Duplex {
  private early: ByteQueue | undefined = new ByteQueue(MiB);
  private socket: Socket | undefined;
  private phase: 'waiting' | 'running' | 'draining' | 'over' = 'waiting';
  private retry: NodeJS.Timeout | undefined;
  private pendingWrite: (() => void) | undefined;

  get isOver(): boolean {
    return this.phase === 'over';
  }

  /** The guest runs, and `path` is where it can be reached. */
  attach(path: string): void {
    if (this.phase !== 'waiting' || this.destroyed) return;
    this.phase = 'running';
    this.connect(path);
  }

  /** The device is about to go, so what it still holds is taken whether or not it is read. */
  drain(): void {
    if (this.phase === 'running') this.phase = 'draining';
    this.socket?.resume();
  }

  /** The device has gone. The stream ends after the last of its output. */
  finish(): void {
    if (this.isOver) return;
    this.drain();
    this.phase = 'over';
    clearTimeout(this.retry);
    if (!this.socket) this.conclude();
  }

  override _read(): void {
    this.flushEarly();
    this.socket?.resume();
  }

  override _write(bytes: Buffer, encoding: BufferEncoding, done: () => void): void {
    // Keys for a guest that has gone are lost, as on a terminal.
    if (this.socket) this.socket.write(bytes, () => done());
    else if (this.isOver) done();
    else this.pendingWrite = () => this._write(bytes, encoding, done);
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    clearTimeout(this.retry);
    this.socket?.destroy();
    done(error);
  }

  private connect(path: string): void {
    const socket = (this.socket = connect(path));
    socket.on('data', (bytes: Buffer) => {
      if (this.early) this.early.push(bytes);
      else if (!this.push(bytes) && this.phase === 'running') socket.pause();
    });
    socket.on('error', () => undefined);
    socket.once('close', () => {
      this.socket = undefined;
      if (this.isOver) this.conclude();
      // The console's process may have been replaced.
      else if (!this.destroyed) this.retry = setTimeout(() => this.connect(path), RECONNECT_MS);
    });
    this.resumeWriting();
  }

  private resumeWriting(): void {
    const write = this.pendingWrite;
    this.pendingWrite = undefined;
    write?.();
  }

  private flushEarly(): void {
    const { early } = this;
    this.early = undefined;
    while (early && early.length > 0) {
      const bytes = Buffer.from(early.peek());
      early.drop(bytes.length);
      this.push(bytes);
    }
  }

  private conclude(): void {
    this.flushEarly();
    this.push(null);
    this.resumeWriting();
  }
}
