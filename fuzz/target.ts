import type { Random } from './random.js';

/** Something to feed. A file in fuzz/targets exports a function `open` that gives one. */
export interface Target {
  /**
   * Makes one input and feeds it. Throws if the code under test did wrong. Gives a word for what
   * became of the input, to be counted: that shows whether the cases get past the first check.
   */
  run(random: Random): string | Promise<string>;
  close?(): void | Promise<void>;
}

/** `folder` is for files and sockets, and is removed afterwards. */
export type OpenTarget = (folder: string) => Target | Promise<Target>;

export function check(condition: boolean, message: string): asserts condition {
  if (!condition) throw new Error(message);
}
