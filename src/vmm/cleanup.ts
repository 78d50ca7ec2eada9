/** Undoes steps in the reverse of their order; Node 20 has no `DisposableStack`. */
export class Cleanup implements Disposable {
  private readonly steps: (() => void)[] = [];

  defer(step: () => void): void {
    this.steps.push(step);
  }

  use<T extends Disposable | undefined>(resource: T): T {
    if (resource) this.defer(() => resource[Symbol.dispose]());
    return resource;
  }

  /** Runs `build`. If that throws, everything that was added is undone. */
  guard<T>(build: () => T): T {
    try {
      return build();
    } catch (error) {
      this[Symbol.dispose]();
      throw error;
    }
  }

  /** Leaves this empty, and fit to be used again. */
  [Symbol.dispose](): void {
    for (let step = this.steps.pop(); step; step = this.steps.pop()) step();
  }
}

/** A `Disposable` that runs `step` once. */
export function disposable(step: () => void): Disposable {
  const cleanup = new Cleanup();
  cleanup.defer(step);
  return cleanup;
}
