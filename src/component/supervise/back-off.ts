const DEFAULT_WAITS_MS = [0, 100, 200, 400, 800];
/** A process that lasts this long was well, even if it had nothing to do. */
const STABLE_MS = 10_000;

/** Counts a device's failures in a row. One that follows useful work starts the count again. */
export class BackOff {
  private failures = 0;

  constructor(private readonly waitsMs: readonly number[] = DEFAULT_WAITS_MS) {}

  get limit(): number {
    return this.waitsMs.length;
  }

  /** The try that `next` has just allowed is the last. */
  get isLastTry(): boolean {
    return this.failures === this.limit;
  }

  /** Notes how a process did before it died. */
  lived(ms: number, completedRequests: boolean): void {
    if (completedRequests || ms >= STABLE_MS) this.forgive();
  }

  forgive(): void {
    this.failures = 0;
  }

  /** How long to wait before the next try, or nothing to give up. */
  next(): number | undefined {
    return this.waitsMs[this.failures++];
  }
}
