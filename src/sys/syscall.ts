import { constants } from 'node:os';
import { getSystemErrorMap } from 'node:util';
import { BelltrapError } from '../base/errors.js';
import { addon } from './addon.js';

/** An argument of a system call. A typed array stands for its address. */
export type Word = number | bigint | NodeJS.TypedArray;

const native = addon as {
  syscall(number: number, a?: Word, b?: Word, c?: Word, d?: Word, e?: Word, f?: Word): number;
  stagedSyscall(numbers: Float64Array): () => void;
  syscallNumber(name: string): number;
  addressOf(view: NodeJS.TypedArray): number;
};

/** A call's number and its arguments, when all are numbers. */
const staged = new Float64Array(7);
const callStaged = native.stagedSyscall(staged);

export const { errno } = constants;

/** A failed system call. As in Node, `code` is a name such as `ENOSPC` and `errno` is negative. */
export class SystemError extends BelltrapError {
  constructor(
    readonly errno: number,
    readonly syscall: string,
  ) {
    const name = Object.entries(constants.errno).find(([, value]) => value === -errno)?.[0];
    const [code, reason] = getSystemErrorMap().get(errno) ?? [name ?? `E${-errno}`, name];
    super(code, `${syscall}: ${reason ?? code}`);
  }
}

/** This architecture's number for a call, or -1. */
export function syscallNumber(name: string): number {
  return native.syscallNumber(name);
}

export type Syscall = (a?: Word, b?: Word, c?: Word, d?: Word, e?: Word, f?: Word) => number;

/** Binds a system call that reports failure as -errno, for callers that expect some failures. */
export function rawSyscall(name: string): Syscall {
  const number = syscallNumber(name);
  return (a = 0, b = 0, c = 0, d = 0, e = 0, f = 0) => {
    if (
      typeof a !== 'number' ||
      typeof b !== 'number' ||
      typeof c !== 'number' ||
      typeof d !== 'number' ||
      typeof e !== 'number' ||
      typeof f !== 'number'
    ) {
      return native.syscall(number, a, b, c, d, e, f);
    }
    staged[0] = number;
    staged[1] = a;
    staged[2] = b;
    staged[3] = c;
    staged[4] = d;
    staged[5] = e;
    staged[6] = f;
    callStaged();
    // V8 keeps a number as a small integer only if it is shown to be one.
    const result = staged[0];
    return (result | 0) === result ? result | 0 : result;
  };
}

/** Binds a system call that is tried again when a signal interrupts it, and throws on failure. */
export function syscall(name: string): Syscall {
  const call = rawSyscall(name);
  return (a, b, c, d, e, f) => {
    let result;
    do result = call(a, b, c, d, e, f);
    while (result === -errno.EINTR);
    return check(result, name);
  };
}

export function check(result: number, name: string): number {
  if (result < 0) throw new SystemError(result, name);
  return result;
}

/** Where a typed array's bytes are. The caller keeps the array alive while the address is used. */
export function addressOf(view: NodeJS.TypedArray): number {
  return native.addressOf(view);
}

export function cString(text: string | Uint8Array): Buffer {
  return Buffer.concat([typeof text === 'string' ? Buffer.from(text) : text, Buffer.alloc(1)]);
}
