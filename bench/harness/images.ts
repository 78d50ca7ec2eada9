import { closeSync, fstatSync, fsyncSync, openSync, writeSync } from 'node:fs';
import { MiB } from '../../src/base/size.js';
import { Mapping } from '../../src/sys/mapping.js';
import { syscall } from '../../src/sys/syscall.js';
import { STAMP_BYTES } from './ring-load.js';

export const IMAGE_BYTES = 256 * MiB;

/** Writes an image in which every 4 KiB starts with its own number. */
export function stampedImage(path: string, size = IMAGE_BYTES): string {
  const fd = openSync(path, 'w');
  const block = Buffer.alloc(STAMP_BYTES, 0xa5);
  for (let number = 0; number < size / STAMP_BYTES; number++) {
    block.writeUInt32LE(number, 0);
    block.writeUInt32LE(0, 4);
    writeSync(fd, block);
  }
  fsyncSync(fd);
  closeSync(fd);
  return path;
}

/** Holds a file in the page cache, so that no contender finds it evicted. */
export function pin(path: string): Disposable {
  const fd = openSync(path, 'r+');
  const mapping = Mapping.shared(fd, 0, fstatSync(fd).size);
  closeSync(fd);
  try {
    syscall('mlock')(mapping.address, mapping.size);
  } catch (cause) {
    throw new Error(`cannot hold ${path} in memory: raise 'ulimit -l'`, { cause });
  }
  return mapping;
}
