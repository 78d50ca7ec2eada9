import { closeSync, constants, fstatSync, openSync, readSync } from 'node:fs';
import { reasonOf } from '../../../../base/errors.js';
import type { GuestMemory } from '../../../../memory/guest-memory.js';
import { PayloadError } from '../../../errors.js';

/** An open kernel, firmware or initramfs. Every read is checked against its length. */
export class BootFile implements Disposable {
  readonly size: number;
  private readonly fd: number;

  /** `role` names the file in errors. */
  constructor(
    private readonly role: string,
    private readonly path: string,
  ) {
    try {
      // Without O_NONBLOCK, opening a FIFO would wait for a writer.
      this.fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    } catch (cause) {
      throw this.refuse(
        `cannot be opened (${reasonOf(cause)}): check the path and its mode`,
        cause,
      );
    }
    const stats = fstatSync(this.fd);
    this.size = stats.size;
    if (stats.isFile()) return;
    closeSync(this.fd);
    throw this.refuse('is not a regular file: give the path of one');
  }

  /** An error that says what is wrong with this file. */
  refuse(why: string, cause?: unknown): PayloadError {
    return new PayloadError('BAD_PAYLOAD', `the ${this.role} ${this.path} ${why}`, { cause });
  }

  checkHolds(offset: number, length: number): void {
    if (offset + length > this.size) throw this.cutShort();
  }

  read(offset: number, length: number): Buffer {
    this.checkHolds(offset, length);
    const bytes = Buffer.alloc(length);
    this.readInto(bytes, offset);
    return bytes;
  }

  copyTo(memory: GuestMemory, address: number, offset: number, length: number): void {
    for (const range of memory.translate(address, length)) {
      this.readInto(range.bytes(), offset + range.guestAddress - address);
    }
  }

  [Symbol.dispose](): void {
    closeSync(this.fd);
  }

  private cutShort(): PayloadError {
    return this.refuse('is cut short: copy or build it again');
  }

  private readInto(bytes: Uint8Array, offset: number): void {
    for (let done = 0, count; done < bytes.length; done += count) {
      try {
        count = readSync(this.fd, bytes, done, bytes.length - done, offset + done);
      } catch (cause) {
        throw this.refuse(`cannot be read (${reasonOf(cause)}): check its storage`, cause);
      }
      if (count === 0) throw this.cutShort();
    }
  }
}
