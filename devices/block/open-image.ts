import { BelltrapError, HostFile, type HostFileOptions } from 'belltrap';
import { type ImageType, probeImage, refuseQcow2Magic } from './image-format.js';
import { rawStorage } from './raw-storage.js';
import type { BlockStorage } from './storage.js';

export interface ImageOptions extends HostFileOptions {
  /** Left out, it is told from the image's first bytes. */
  readonly imageType?: ImageType;
  /** False to keep the image's space allocated: discard is not offered. */
  readonly sparse?: boolean;
  /** False to take no lock, where something else keeps writers apart. */
  readonly lock?: boolean;
  /** A definition's `context.standby`: the lock is left for `handover.acquire` to take. */
  readonly standby?: boolean;
  /** `byte-range` locks the image's present bytes; `full` locks the file, however it grows. */
  readonly lockGranularity?: 'byte-range' | 'full';
}

/** An image that cannot be served. Nothing in it has been changed. */
export class ImageError extends BelltrapError<'IMAGE_IN_USE' | 'BAD_IMAGE'> {}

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
export async function openImage(path: string, options: ImageOptions = {}): Promise<BlockStorage> {
  const file = HostFile.open(path, options);
  try {
    if (!file.seekable) throw new ImageError('BAD_IMAGE', `${path} is no file or block device`);
    const handover = imageLock(file, path, options);
    if (!options.standby) await handover.acquire();
    const type = options.imageType ?? (await probeImage(file));
    if (type !== 'raw') {
      const remedy = "convert it with 'qemu-img convert -O raw'";
      throw new ImageError(
        'BAD_IMAGE',
        `${path} is a ${type} image, which is not supported: ${remedy}`,
      );
    }
    const storage = Object.assign(rawStorage(file, options), { handover });
    return options.imageType === undefined ? refuseQcow2Magic(storage) : storage;
  } catch (error) {
    await file.close();
    throw error;
  }
}
