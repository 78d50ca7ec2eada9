// Each direction's window (virtio 1.2, section 5.10.6.3). Counts run free, as signed 32-bit values.
import type { Packet } from './protocol.js';

/** What the guest may send on one connection before the host has taken any of it. */
export const BUFFER_SIZE = 2 ** 18;

export class Credit {
  /** Bytes from the guest that the host's socket has taken. */
  private forwarded = 0;
  /** The value of `forwarded` that the guest knows. */
  private reported = 0;
  private sent = 0;
  private guestBuffer = 0;
  private guestForwarded = 0;

  /** How much may be sent to the guest. It can shrink its buffer below what is on its way. */
  get available(): number {
    return Math.max(this.guestBuffer - ((this.sent - this.guestForwarded) >>> 0), 0);
  }

  /** Linux sends no more than its own buffer's size ahead, so the smaller of the two counts. */
  get updateDue(): boolean {
    const window = Math.min(BUFFER_SIZE, this.guestBuffer);
    const unreported = (this.forwarded - this.reported) >>> 0;
    return unreported > 0 && unreported >= window / 2;
  }

  /** Every packet from the guest says how much room it has. */
  learn({ bufferSize, forwarded }: Packet): void {
    this.guestBuffer = bufferSize;
    this.guestForwarded = forwarded;
  }

  spend(bytes: number): void {
    this.sent = (this.sent + bytes) | 0;
  }

  /** Of all that the guest has sent, this many bytes have left our buffer. */
  setForwarded(bytes: number): void {
    this.forwarded = bytes | 0;
  }

  /** The count for a packet that is about to go to the guest. */
  report(): number {
    return (this.reported = this.forwarded);
  }
}
