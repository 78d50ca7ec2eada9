/** Runs tasks one at a time, in the order given. A failed task does not stop the next. */
export class SerialExecutor {
  private last: Promise<unknown> = Promise.resolve();

  run<T>(task: () => T | Promise<T>): Promise<T> {
    const result = this.last.then(task);
    this.last = result.catch(() => undefined);
    return result;
  }
}
