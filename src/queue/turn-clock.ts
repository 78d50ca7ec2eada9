import { performance } from 'node:perf_hooks';

/** How long one busy queue may run before the event loop, and so everything else, gets a turn. */
const TURN_MS = 0.5;
/** Reading the clock costs as much as a trivial request, so it is read about this often. */
const READ_EVERY_MS = 0.008;
const MAX_STRIDE = 8;

/** Tells a loop over requests when its turn is over, reading the clock only every few requests. */
export class TurnClock {
  /** The time at the last reading. */
  now = 0;
  /** 0 until the turn has begun. */
  private turnEnds = 0;
  private stride = 1;
  private countdown = 1;

  /** The turn begins at the next request, since other queues that woke with this one may run first. */
  startTurn(): void {
    this.turnEnds = 0;
    this.countdown = 1;
  }

  /** For after something slow. */
  read(): number {
    return (this.now = performance.now());
  }

  /** Counts one request. True from the end of the turn until `startTurn`. */
  isOver(): boolean {
    if (--this.countdown > 0) return false;
    const before = this.now;
    this.now = performance.now();
    const elapsed = this.now - before;
    if (this.turnEnds === 0) this.turnEnds = this.now + TURN_MS;
    else if (elapsed > 2 * READ_EVERY_MS) this.stride = 1;
    else if (elapsed < READ_EVERY_MS / 2 && this.stride < MAX_STRIDE) this.stride *= 2;
    if (this.now >= this.turnEnds) return true;
    this.countdown = this.stride;
    return false;
  }
}
