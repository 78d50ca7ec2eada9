import type { MachineListener } from '../machine.js';

const EVERY_MS = 100;

/** Reports how much of some memory has been copied: at the start, at the end, and a few times a second. */
export class Progress {
  private done = 0;
  private reportedAt = 0;

  constructor(
    private readonly watcher: Watcher,
    private readonly total: number,
    private readonly more: Record<string, string> = {},
  ) {
    this.report();
  }

  /** Throws if the watcher has ended the work. */
  advance(bytes: number): void {
    this.watcher.signal.throwIfAborted();
    this.done += bytes;
    if (this.done === this.total || performance.now() - this.reportedAt >= EVERY_MS) this.report();
  }

  private report(): void {
    const { operation, report } = this.watcher;
    const [done, total] = [String(this.done), String(this.total)];
    this.reportedAt = performance.now();
    report('vm', 'progress', { operation, done, total, ...this.more });
  }
}

/** Whoever follows a long piece of work, and can end it. */
export interface Watcher {
  /** The command, without `vm.`. */
  readonly operation: string;
  readonly report: MachineListener['report'];
  readonly signal: AbortSignal;
}
