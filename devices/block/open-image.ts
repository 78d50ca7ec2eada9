import { statSync } from 'node:fs';
import { dirname, isAbsolute } from 'node:path';
import { HostFile, type HostFileOptions } from 'belltrap';
import { ImageError } from './image-error.js';
import { IMAGE_TYPES, type ImageType, probeImage, refuseQcow2Magic } from './image-format.js';
import { rawStorage } from './raw-storage.js';
import type { BlockStorage } from './storage.js';

/** A chain that is longer than this most likely loops. */
const MAX_BACKING_DEPTH = 64;

export interface ImageOptions extends HostFileOptions {
  /** Left out, it is told from the image's first bytes. */
  readonly imageType?: ImageType;
  /** Follows the backing files that a qcow2 image names. They can be any file that we can read. */
  readonly backingFiles?: boolean;
  /** False to keep the image's space allocated: discard is not offered. */
  readonly sparse?: boolean;
  /** False to take no lock, where something else keeps writers apart. */
  readonly lock?: boolean;
  /** A definition's `context.standby`: the lock is left for `handover.acquire` to take. */
  readonly standby?: boolean;
  /** `byte-range` locks the image's present bytes; `full` locks the file, however it grows. */
  readonly lockGranularity?: 'byte-range' | 'full';
}

function imageLock(
  file: HostFile,
  path: string,
  options: ImageOptions,
): NonNullable<BlockStorage['handover']> {
  return {
    acquire() {
      const length = options.lockGranularity === 'full' ? 0 : file.size();
      if (options.lock === false || file.tryLock(file.readOnly ? 'shared' : 'exclusive', length))
        return;
      const remedy = 'stop the process that has it, or open it read-only in both';
      throw new ImageError('IMAGE_IN_USE', `${path} is in use: ${remedy}`);
    },
    async release(durable) {
      if (durable && !file.readOnly) await file.sync();
      file.tryLock('none');
    },
  };
}

/** Opens and locks a disk image: for sharing if it is read-only, and else for this process alone. */
export function openImage(path: string, options: ImageOptions = {}): Promise<BlockStorage> {
  return openLayer(path, options, 0);
}

async function openLayer(
  path: string,
  options: ImageOptions,
  depth: number,
): Promise<BlockStorage> {
  checkIsStorage(path);
  const file = HostFile.open(path, options);
  try {
    const lock = imageLock(file, path, options);
    if (!options.standby) await lock.acquire();
    const storage = await openFormat(file, path, options, depth);
    const own = storage.handover;
    const release = async (durable: boolean): Promise<void> => {
      await own?.release(durable);
      await lock.release(durable);
    };
    return Object.assign(storage, { handover: { ...lock, release } });
  } catch (error) {
    await file.close();
    throw error;
  }
}

/** Before opening, which could block on a pipe. */
function checkIsStorage(path: string): void {
  let stats;
  try {
    stats = statSync(path);
  } catch {
    // Opening it says what is wrong.
    return;
  }
  if (stats.isFile() || stats.isBlockDevice() || stats.isDirectory()) return;
  throw new ImageError('BAD_IMAGE', `${path} is no file or block device`);
}

async function openFormat(
  file: HostFile,
  path: string,
  options: ImageOptions,
  depth: number,
): Promise<BlockStorage> {
  const guessed = options.imageType === undefined;
  const type = options.imageType ?? (await probeImage(file));
  if (type === 'raw') {
    const storage = rawStorage(file, options);
    return guessed ? refuseQcow2Magic(storage) : storage;
  }
  if (type !== 'qcow2') {
    const remedy = `convert it with 'qemu-img convert'${guessed ? ', or say that it is raw' : ''}`;
    const message = `${path} is a ${type} image, which is not supported: ${remedy}`;
    throw new ImageError('BAD_IMAGE', message);
  }
  const { ImageFile, qcow2Storage } = await import('./qcow2/index.js');
  return qcow2Storage(
    new ImageFile(file, path, options),
    async (backing) => backing && openBacking(path, backing, options, depth + 1),
  );
}

async function openBacking(
  image: string,
  { name, format }: { name: string; format: string | undefined },
  { backingFiles, lock, ioUring }: ImageOptions,
  depth: number,
): Promise<BlockStorage> {
  const refuse = (why: string): ImageError =>
    new ImageError('BAD_IMAGE', `${image} has the backing file ${name}${why}`);
  const flatten = "flatten the image with 'qemu-img convert'";
  const imageType = IMAGE_TYPES.find((type) => type === format);
  if (!backingFiles)
    throw refuse(': if you trust the image, give backing_files=on or --backing-files');
  if (/^[^/]*:/.test(name)) throw refuse(`, whose protocol is not supported: ${flatten}`);
  if (format && !imageType) throw refuse(`, whose format ${format} is not supported: ${flatten}`);
  if (depth > MAX_BACKING_DEPTH) throw refuse(`, in a chain that loops or is too long: ${flatten}`);
  // Not `resolve`, which would take `..` without regard to links.
  const path = isAbsolute(name) ? name : `${dirname(image)}/${name}`;
  try {
    return await openLayer(path, { readOnly: true, imageType, backingFiles, lock, ioUring }, depth);
  } catch (cause) {
    if (!(cause instanceof Error) || (cause instanceof ImageError && cause.code === 'BAD_IMAGE'))
      throw cause;
    throw refuse(`, but ${cause.message}`);
  }
}
