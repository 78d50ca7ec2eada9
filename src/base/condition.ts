/** Lets async code wait for a change in plain state. Whoever changes the state calls `notify`. */
export class Condition {
  private readonly waiters = new Set<() => void>();

  /** Resolves to true once `holds` does, or to false if `signal` has aborted. */
  until(holds: () => boolean, signal?: AbortSignal): Promise<boolean> {
    if (signal?.aborted) return Promise.resolve(false);
    if (holds()) return Promise.resolve(true);
    return new Promise((resolve) => {
      const look = (): void => {
        if (!signal?.aborted && !holds()) return;
        this.waiters.delete(look);
        signal?.removeEventListener('abort', look);
        resolve(!signal?.aborted);
      };
      this.waiters.add(look);
      signal?.addEventListener('abort', look);
    });
  }

  notify(): void {
    if (this.waiters.size > 0) for (const look of this.waiters) look();
  }
}
