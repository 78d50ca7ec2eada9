// The line between a spawned device process and its parent. The child says how its start went; the
// line's closing tells it that the parent is gone.
import { writeSync } from 'node:fs';
import { BelltrapError, codeOf, messageOf, UsageError } from '../base/errors.js';
import { FdWatcher } from '../sys/fd-watcher.js';

/** The child's one message. */
export type StartReport = { ready: true } | { ready: false; code: string; message: string };

export function errorFromReport({ code, message }: { code: string; message: string }): Error {
  return code === 'USAGE' ? new UsageError(message) : new BelltrapError(code, message);
}

/** The child's end. */
export class ParentChannel {
  private reported = false;

  constructor(private readonly fd: number) {}

  reportReady(): void {
    this.send({ ready: true });
  }

  /** False if the start has been reported already, so that the error is the child's to show. */
  reportFailure(error: unknown): boolean {
    if (this.reported) return false;
    this.send({ ready: false, code: codeOf(error) ?? 'START_FAILED', message: messageOf(error) });
    return true;
  }

  /** Resolves when the parent has closed its end, or died. */
  closed(): Promise<void> {
    return new Promise((resolve) => {
      const watcher = new FdWatcher(this.fd, () => {
        watcher[Symbol.dispose]();
        resolve();
      });
      watcher.want({ readable: true }).unref();
    });
  }

  private send(report: StartReport): void {
    this.reported = true;
    try {
      writeSync(this.fd, `${JSON.stringify(report)}\n`);
    } catch {
      // The parent is gone, which `closed` reports.
    }
  }
}
