import type { Span } from './format.js';

/** Each holder may have a buffer of a cluster or more, so their number is bounded. */
const MAX_HOLDERS = 64;

interface Claim {
  readonly span: Span;
  readonly grant: () => void;
}

/** Runs tasks at once, except those whose spans overlap. */
export class RangeLock {
  private readonly held = new Set<Span>();
  private waiting: Claim[] = [];

  async run<T>(span: Span, task: () => Promise<T>): Promise<T> {
    if (!this.tryTake(span)) await new Promise<void>((grant) => this.waiting.push({ span, grant }));
    try {
      return await task();
    } finally {
      this.held.delete(span);
      this.waiting = this.waiting.filter((claim) => {
        if (!this.tryTake(claim.span)) return true;
        claim.grant();
        return false;
      });
    }
  }

  private tryTake(span: Span): boolean {
    if (this.held.size >= MAX_HOLDERS) return false;
    for (const { offset, length } of this.held) {
      if (offset < span.offset + span.length && span.offset < offset + length) return false;
    }
    this.held.add(span);
    return true;
  }
}
