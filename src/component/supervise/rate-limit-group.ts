import { closeSync } from 'node:fs';
import { createRateLimitState } from '../../device/rate-limiter.js';

/** Token buckets that outlive a process, and that several devices can draw on. */
export class RateLimitGroup {
  private fd = -1;
  private members = 0;

  /** Gives the buckets' memory file, which is open for as long as the group has a member. */
  join(): { readonly fd: number } & Disposable {
    if (this.members === 0) this.fd = createRateLimitState();
    this.members++;
    const leave = (): void => {
      if (--this.members === 0) closeSync(this.fd);
    };
    return { fd: this.fd, [Symbol.dispose]: leave };
  }
}
