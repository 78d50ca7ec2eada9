import type { Awaitable } from '../file-system.js';
import type { Request } from './request.js';
import type { Session } from './session.js';

/** An errno, for a failure too common to be worth throwing. Nothing means success. */
export type Outcome = number | undefined;

/** How one kind of request is served. */
export interface Operation {
  /** Whether it uses paths (`shared`), or changes what they lead to (`exclusive`). */
  readonly lock?: 'shared' | 'exclusive';
  /** The least room that the reply needs after its header. Left out, it needs no reply. */
  readonly room?: number;
  run(request: Request, session: Session): Awaitable<Outcome> | Awaitable<void>;
}

/** By opcode. */
export type Operations = Readonly<Record<number, Operation>>;

/** Like `then`, but makes no promise for a value that is already there. */
export function after<T, Result>(
  value: Awaitable<T>,
  next: (value: T) => Result,
): Awaitable<Result> {
  return value instanceof Promise ? value.then(next) : next(value);
}
