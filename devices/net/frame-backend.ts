import { Condition, copyFromRanges, copyToRanges } from 'belltrap';
import type { DeviceContext, DeviceRange } from 'belltrap';
import type { NetBackend, NetPort } from './backend.js';

/** Frames that wait in each direction, before their sender is held back. */
const DEPTH = 64;

/**
 * A network, as a function from the Ethernet frames that the guest sends to those that it is to
 * receive. `signal` aborts when the device closes.
 */
export type FrameHandler = (
  sent: AsyncIterable<Buffer>,
  signal: AbortSignal,
) => AsyncIterable<Uint8Array>;

class FramePort implements NetPort {
  readonly closing = new AbortController();
  private readonly fromGuest: Buffer[] = [];
  private readonly toGuest: Buffer[] = [];
  private readonly changed = new Condition();
  /** Whether the handler is in a loop over `sent`. If not, it must not hold the guest back. */
  private listening = false;

  receive(ranges: readonly DeviceRange[]): number | undefined {
    const frame = this.toGuest.shift();
    this.changed.notify();
    if (frame) copyToRanges(ranges, frame);
    return frame?.length;
  }

  send(ranges: readonly DeviceRange[]): boolean {
    if (!this.hasRoom()) return false;
    if (this.fromGuest.push(copyFromRanges(ranges)) > DEPTH) this.fromGuest.shift();
    this.changed.notify();
    return true;
  }

  readable(signal: AbortSignal): Promise<boolean> {
    return this.changed.until(() => this.toGuest.length > 0, signal);
  }

  writable(signal: AbortSignal): Promise<boolean> {
    return this.changed.until(() => this.hasRoom(), signal);
  }

  async serve(handler: FrameHandler): Promise<void> {
    const { signal } = this.closing;
    for await (const frame of handler(this.sent(), signal)) {
      // A copy, so that the handler can use its buffer again.
      this.toGuest.push(Buffer.from(frame));
      this.changed.notify();
      if (!(await this.changed.until(() => this.toGuest.length < DEPTH, signal))) return;
    }
  }

  private hasRoom(): boolean {
    return !this.listening || this.fromGuest.length < DEPTH;
  }

  private async *sent(): AsyncGenerator<Buffer> {
    this.listening = true;
    try {
      while (await this.changed.until(() => this.fromGuest.length > 0, this.closing.signal)) {
        const frame = this.fromGuest.shift()!;
        this.changed.notify();
        yield frame;
      }
    } finally {
      this.listening = false;
      this.changed.notify();
    }
  }
}

/**
 * A far side in a few lines. The handler runs for the device's life, across the guest's resets. If
 * it throws, the link goes down. Frames are whole and have their checksums, as no offload is offered.
 */
export function frameBackend(handler: FrameHandler, log?: DeviceContext['log']): NetBackend {
  const port = new FramePort();
  return {
    ports: [port],
    watchLink(setUp) {
      port.serve(handler).catch((error: unknown) => {
        if (port.closing.signal.aborted) return;
        (log ?? console).error(error);
        setUp(false);
      });
    },
    close: () => port.closing.abort(),
  };
}
