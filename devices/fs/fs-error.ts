import { constants } from 'node:os';
import { BelltrapError, LayoutError } from 'belltrap';

export const { errno } = constants;

/** Refuses a guest's request with this errno, as in `throw new FsError('EACCES')`. */
export class FsError extends BelltrapError<keyof typeof errno> {
  constructor(code: keyof typeof errno, message: string = code) {
    super(code, message);
  }
}

/** The errno that an error stands for, or nothing if it is a fault in the code. */
export function errnoOf(error: unknown): number | undefined {
  if (error instanceof LayoutError) return errno.EINVAL;
  const { code } = Object(error) as { code?: unknown };
  // The guest takes ENOSYS to mean that a whole kind of request needs no answer, ever again.
  if (code === 'ENOSYS') return errno.ENOTSUP;
  return typeof code === 'string' && Object.hasOwn(errno, code)
    ? errno[code as keyof typeof errno]
    : undefined;
}

export function fail(code: keyof typeof errno): never {
  throw new FsError(code);
}
