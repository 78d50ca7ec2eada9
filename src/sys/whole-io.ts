// Reads and writes that go on until all the bytes have moved.
import { read, readSync, write, writeSync } from 'node:fs';
import { promisify } from 'node:util';
import { BelltrapError } from '../base/errors.js';
import { KiB } from '../base/size.js';

const [readAsync, writeAsync] = [promisify(read), promisify(write)];

/** Below this, a trip to another thread takes longer than the copy. */
const INLINE_LIMIT = 256 * KiB;

export async function readWhole(fd: number, into: Uint8Array, position: number): Promise<void> {
  for (let done = 0; done < into.length;) {
    const rest = [fd, into, done, into.length - done, position + done] as const;
    const count =
      into.length < INLINE_LIMIT ? readSync(...rest) : (await readAsync(...rest)).bytesRead;
    if (count === 0) throw new BelltrapError('TOO_SHORT', 'the file ends early');
    done += count;
  }
}

export async function writeWhole(fd: number, bytes: Uint8Array, position: number): Promise<void> {
  for (let done = 0; done < bytes.length;) {
    const rest = [fd, bytes, done, bytes.length - done, position + done] as const;
    done +=
      bytes.length < INLINE_LIMIT ? writeSync(...rest) : (await writeAsync(...rest)).bytesWritten;
  }
}
