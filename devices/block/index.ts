import { basename } from 'node:path';
import { defineDevice, option, UsageError } from 'belltrap';
import { blockDevice, DEFAULT_QUEUE_SIZE } from './block-device.js';
import { ephemeralDevice } from './ephemeral.js';
import { IMAGE_TYPES } from './image-format.js';
import { openImage } from './open-image.js';
import { ID_BYTES } from './protocol.js';

export { blockDevice, type BlockOptions } from './block-device.js';
export { ImageError } from './image-error.js';
export { type ImageOptions, openImage } from './open-image.js';
export type { BlockStorage } from './storage.js';

const options = {
  path: option.path({ description: 'the disk image, or a block device' }),
  readonly: option.flag({ description: 'refuse writes, and share the image' }),
  direct: option.flag({ description: "bypass the host's page cache" }),
  numQueues: option.integer({ description: 'request queues', min: 1, max: 256, default: 1 }),
  queueSize: option.queueSize({
    description: 'slots in each queue',
    min: 4,
    default: DEFAULT_QUEUE_SIZE,
  }),
  serial: option.text({
    description: "the disk's ID, by default the image's name",
    optional: true,
  }),
  sparse: option.flag({ description: 'free the space that the guest discards', default: true }),
  imageType: option.choice(IMAGE_TYPES, {
    description: 'by default, told from the image',
    optional: true,
  }),
  backingFiles: option.flag({ description: 'open the backing files that a qcow2 image names' }),
  ephemeral: option.flag({
    description: 'keep writes in a throwaway overlay, and share the image',
  }),
  lockGranularity: option.choice(['byte-range', 'full'], {
    description: 'how to lock the image',
    default: 'byte-range',
  }),
  ioUring: option.flag({ description: 'use io_uring where it is allowed', default: true }),
};

export default defineDevice(
  { description: 'A disk', options, example: '--path disk.img' },
  async ({ path, readonly, ephemeral, serial, ...rest }, context) => {
    if (serial !== undefined && Buffer.byteLength(serial) > ID_BYTES) {
      throw new UsageError(`option serial: '${serial}' is longer than ${ID_BYTES} bytes`);
    }
    const { log, thread, standby } = context;
    // The first thread's lock covers the others.
    const lock = thread === 0;
    const readOnly = readonly || ephemeral;
    const storage = await openImage(path, { ...rest, readOnly, standby, lock });
    const settings = { ...rest, serial: serial ?? basename(path), log };
    if (ephemeral && !readonly) return ephemeralDevice(storage, settings, context);
    return { ...blockDevice(storage, settings), independentQueues: storage.stateless };
  },
);
