const bySignal = new WeakMap<AbortSignal, Set<() => void>>();

/** What to call when `signal` aborts. A listener of its own would cost more than a wait does. */
function listenersOf(signal: AbortSignal): Set<() => void> {
  const known = bySignal.get(signal);
  if (known) return known;
  const listeners = new Set<() => void>();
  signal.addEventListener('abort', () => listeners.forEach((listener) => listener()));
  bySignal.set(signal, listeners);
  return listeners;
}

/** Lets async code wait for a change in plain state. Whoever changes the state calls `notify`. */
export class Condition {
  private readonly waiters = new Set<() => void>();

  /** Resolves to true once `holds` does, or to false if `signal` has aborted. */
  until(holds: () => boolean, signal?: AbortSignal): Promise<boolean> {
    if (signal?.aborted) return Promise.resolve(false);
    if (holds()) return Promise.resolve(true);
    const onAbort = signal && listenersOf(signal);
    return new Promise((resolve) => {
      const look = (): void => {
        if (!signal?.aborted && !holds()) return;
        this.waiters.delete(look);
        onAbort?.delete(look);
        resolve(!signal?.aborted);
      };
      this.waiters.add(look);
      onAbort?.add(look);
    });
  }

  notify(): void {
    if (this.waiters.size > 0) for (const look of this.waiters) look();
  }
}
