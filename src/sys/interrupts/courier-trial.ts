/** Rates are taken over at least this long. */
const SAMPLE_MS = 5;
/** A courier is tried only while interrupts take this much of the thread's time. */
const MIN_SHARE = 0.15;
/** It costs a CPU, so it must bring this many times the requests. */
const MIN_GAIN = 1.5;
/** Then the rate without it is taken again, as the load may have changed. */
const TERM_MS = 250;
/** A gap this long is the driver's, and says nothing of either way. */
const IDLE_MS = 100;
/** Each failure in a row puts the next trial off by this much more. V8's warm-up causes the first few. */
const REST_STEP_MS = 10;
const MAX_REST_MS = 1000;

/**
 * Finds out whether a second thread should send the interrupts. Waking a halted CPU can cost more
 * than all the rest of a request, above all on a host that is itself a VM. Where it is cheap, or no
 * CPU is spare, a courier gains nothing, and only measuring tells the two apart.
 */
export class CourierTrial {
  employed = false;
  /** Since `began`: the requests completed, and the time that went on interrupts. */
  requests = 0;
  signallingMs = 0;
  private began = 0;
  private due = 0;
  /** The better of the last two samples, since any stall spoils one. */
  private rateAlone = 0;
  private lastRateAlone = 0;
  private restMs = 0;
  private restsUntil = 0;

  /** Call it at each interrupt. Gives whether the courier is to send that. */
  review(now: number): boolean {
    if (now < this.due) return this.employed;
    // A shorter gap may be the courier's own doing, on a host that has no CPU to spare for it.
    const hasIdled = now > this.due + IDLE_MS;
    this.due = now + SAMPLE_MS;
    const elapsed = now - this.began;
    const rate = this.requests / elapsed;
    if (hasIdled) {
      this.begin(now, false);
    } else if (!this.employed) {
      this.rateAlone = Math.max(rate, this.lastRateAlone);
      this.lastRateAlone = rate;
      this.begin(now, now >= this.restsUntil && this.signallingMs >= MIN_SHARE * elapsed);
    } else if (rate < MIN_GAIN * this.rateAlone) {
      this.restMs = Math.min(this.restMs + REST_STEP_MS, MAX_REST_MS);
      this.restsUntil = now + this.restMs;
      this.begin(now, false);
    } else if (elapsed >= TERM_MS) {
      this.restMs = 0;
      this.begin(now, false);
    }
    return this.employed;
  }

  private begin(now: number, employed: boolean): void {
    this.employed = employed;
    this.began = now;
    this.requests = this.signallingMs = 0;
  }
}
