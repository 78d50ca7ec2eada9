import { closeSync, constants, openSync } from 'node:fs';
import { ReadStream } from 'node:tty';
import { onTestFinished } from 'vitest';
import { ioctl } from '../../src/sys/fd.js';
import { openPty } from '../../src/sys/terminal.js';

const TIOCSWINSZ = 0x5414;

/** Bytes in which a loss, a repeat or a swap shows. */
export function numbered(length) {
  const words = Uint32Array.from({ length: Math.ceil(length / 4) }, (_, i) => i);
  return Buffer.from(words.buffer, 0, length);
}

/** The next `length` bytes of a stream. */
export function take(stream, length) {
  const chunks = [];
  let missing = length;
  return new Promise((resolve) => {
    stream.on('data', function collect(chunk) {
      chunks.push(chunk);
      if ((missing -= chunk.length) > 0) return;
      stream.off('data', collect).pause();
      resolve(Buffer.concat(chunks));
    });
    stream.resume();
  });
}

export const openTerminal = (path) => openSync(path, constants.O_RDWR | constants.O_NOCTTY);

/** A duplex stream on the terminal at `path`, closed when the test ends. */
export function visitTerminal(path) {
  const fd = openTerminal(path);
  const stream = new ReadStream(fd, { writable: true }).on('error', () => {});
  // libuv opens the terminal again for itself, and leaves our descriptor open.
  closeSync(fd);
  onTestFinished(() => void stream.destroy());
  return stream;
}

export function resizeTerminal(fd, columns, rows) {
  ioctl(fd, TIOCSWINSZ, Uint16Array.of(rows, columns, 0, 0));
}

/** A terminal for a child's standard streams: the child gets `slave`, the test keeps `master`. */
export function userTerminal() {
  const { master, path } = openPty();
  const slave = openTerminal(path);
  onTestFinished(() => [master, slave].forEach((fd) => closeSync(fd)));
  return { master, slave, path };
}
