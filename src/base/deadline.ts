/** Whether `work` settles, either way, within `ms`. */
export async function settlesWithin(work: Promise<unknown>, ms: number): Promise<boolean> {
  let timer: NodeJS.Timeout | undefined;
  const late = new Promise<boolean>((resolve) => (timer = setTimeout(resolve, ms, false)));
  const settled = (): boolean => true;
  try {
    return await Promise.race([work.then(settled, settled), late]);
  } finally {
    clearTimeout(timer);
  }
}

/** The outcome of `work`, or the error that `timeout` makes if that takes longer than `ms`. */
export async function withDeadline<T>(
  work: Promise<T>,
  ms: number,
  timeout: () => Error,
): Promise<T> {
  if (await settlesWithin(work, ms)) return work;
  throw timeout();
}
