import { BelltrapError, Condition, DeviceRange, type HostSocket, totalLength } from 'belltrap';
import type { NetBackend, NetPort } from './backend.js';
import { FrameLength, FrameReader } from './frame-reader.js';

/** Frames on a stream socket, each after its length, as QEMU and passt send them. */
export class SocketPort implements NetPort {
  /** A far side with only this port. Its link is down from a socket's end until the next. */
  readonly backend: NetBackend = {
    ports: [this],
    watchLink: (setUp) => (this.setLinkUp = setUp),
    close: () => this.use(undefined),
  };
  private peer: { socket: HostSocket; reader: FrameReader } | undefined;
  private setLinkUp: ((up: boolean) => void) | undefined;
  private readonly changed = new Condition();
  private readonly prefix = Buffer.alloc(FrameLength.size);
  private readonly prefixRange = DeviceRange.wrap(this.prefix);

  constructor(private readonly onEnd: () => unknown) {}

  /** Takes over a socket, in place of the last. */
  use(socket: HostSocket | undefined): void {
    this.peer?.socket[Symbol.dispose]();
    this.peer = socket && { socket, reader: new FrameReader(socket) };
    if (socket) this.setLinkUp?.(true);
    this.changed.notify();
  }

  /** There is no socket, and the guest is to know. */
  fail(): void {
    this.use(undefined);
    this.setLinkUp?.(false);
    this.onEnd();
  }

  receive(ranges: readonly DeviceRange[]): number | undefined {
    const length = this.peer?.reader.next(ranges);
    if (this.peer?.reader.ended) this.fail();
    return length;
  }

  send(ranges: readonly DeviceRange[]): boolean {
    const socket = this.peer?.socket;
    if (!socket || socket.broken) throw new BelltrapError('EPIPE', 'the socket has closed');
    if (socket.unsent > 0) return false;
    FrameLength.write(this.prefix, 0, totalLength(ranges));
    socket.send([this.prefixRange, ...ranges]);
    if (socket.unsent > 0) void socket.flush(() => this.changed.notify());
    return true;
  }

  readable(signal: AbortSignal): Promise<boolean> {
    return this.peer?.socket.readable(signal) ?? this.changed.until(() => !!this.peer, signal);
  }

  writable(signal: AbortSignal): Promise<boolean> {
    return this.changed.until(() => !this.peer?.socket.unsent, signal);
  }
}
