/** A finished request waits no longer than this for others to share its interrupt. */
const MAX_BATCH_MS = 0.25;
/** About how long a sleeping driver takes to wake and offer more. */
const REFILL_MS = 0.04;
/** While there is work left, interrupts are at least this far apart. */
const MIN_GAP_MS = 0.012;

/**
 * Times a busy queue's interrupts. One costs as much as several requests, and the driver takes longer
 * still to wake. So it is sent when the requests that are left will last about as long as that, and
 * all that is published while the driver wakes shares it.
 */
export class InterruptPacer {
  private batchBegan = 0;
  private lookedAt = 0;
  private interruptedAt = 0;
  private chainMs = 0;

  /** The driver is owed nothing. */
  idle(now: number): void {
    this.batchBegan = now;
  }

  /** The driver has been told of everything, with an interrupt or with no need of one. */
  announced(now: number, interrupted: boolean): void {
    this.batchBegan = this.lookedAt = now;
    if (interrupted) this.interruptedAt = now;
  }

  /** True once for each reading of the clock: looking at the rings costs too much to do oftener. */
  shouldLook(now: number): boolean {
    if (now === this.lookedAt) return false;
    this.lookedAt = now;
    return true;
  }

  isDue(now: number, finished: number, waiting: number): boolean {
    const elapsed = now - this.batchBegan;
    if (elapsed > MAX_BATCH_MS) return true;
    if (elapsed > 0) this.chainMs = elapsed / finished;
    return now - this.interruptedAt >= MIN_GAP_MS && waiting * this.chainMs <= REFILL_MS;
  }
}
