import { availableParallelism } from 'node:os';
import type { DeviceRange } from '../../memory/device-range.js';
import { ThreadPool } from '../../sys/io/thread-pool.js';
import { syscallNumber } from '../../sys/syscall.js';
import { IoVector } from './io-vector.js';

const PREADV2 = syscallNumber('preadv2');
export const RWF_NOWAIT = 8;
/** A shorter read is copied in about the time that handing it over takes. */
const MIN_BYTES = 2 ** 16;
const MAX_IN_FLIGHT = 8;
const SPIN_US = 50;

/** A thread that copies every other one in a run of long reads, which one CPU would hold back. */
class SecondReader {
  private readonly usable = availableParallelism() > 1;
  private pool: ThreadPool | undefined = undefined;
  private inFlight = 0;
  /** The caller has made a long read itself, and has been busy since. */
  private due = false;

  /** Whether to `read` this one. A read that comes alone is quicker where it is. */
  takes(length: number): boolean {
    if (length < MIN_BYTES || !this.usable || this.inFlight >= MAX_IN_FLIGHT) return false;
    this.due = !this.due;
    if (this.due) process.nextTick(this.endRun);
    return !this.due;
  }

  /** Reads only what is cached. Gives the count, or -errno. */
  read(fd: number, ranges: readonly DeviceRange[], position: number): Promise<number> {
    return new Promise((resolve) => {
      const pool = (this.pool ??= new ThreadPool(1, SPIN_US));
      const vector = IoVector.pin(ranges);
      const done = (result: number): void => {
        this.inFlight--;
        vector.release();
        resolve(result);
      };
      pool.submit(done, PREADV2, fd, vector.address, vector.count, position, 0, RWF_NOWAIT);
      this.inFlight++;
    });
  }

  private readonly endRun = (): void => {
    this.due = false;
  };
}

export const secondReader = new SecondReader();
