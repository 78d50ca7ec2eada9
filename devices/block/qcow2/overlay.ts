import { HostFile, UsageError } from 'belltrap';
import type { BlockStorage } from '../storage.js';
import { Entry, entryFor, Header, MAGIC, MAX_L1_BYTES } from './format.js';
import { l1BytesFor } from './header.js';
import { ImageFile } from './image-file.js';
import { qcow2Storage } from './qcow2-storage.js';
import { RefcountBlock } from './refcount-block.js';

const CLUSTER_BITS = 16;
const CLUSTER_SIZE = 2 ** CLUSTER_BITS;
const REFCOUNT_ORDER = 4;
/** The clusters of a new image, after its header. */
const [REFCOUNT_TABLE, REFCOUNT_BLOCK, L1_TABLE] = [1, 2, 3];

/** The length of an overlay that has never been written to. */
export function emptyOverlayBytes(size: number): number {
  return (L1_TABLE + Math.ceil(l1BytesFor(size, CLUSTER_SIZE) / CLUSTER_SIZE)) * CLUSTER_SIZE;
}

/** Makes an empty image. The header comes last, so a file that has one is complete. */
async function createImage(file: ImageFile, size: number): Promise<void> {
  const l1Bytes = l1BytesFor(size, CLUSTER_SIZE);
  if (l1Bytes > MAX_L1_BYTES) throw new UsageError('the disk is too large to be ephemeral');
  const clusters = emptyOverlayBytes(size) / CLUSTER_SIZE;
  const block = new RefcountBlock(Buffer.alloc(CLUSTER_SIZE), REFCOUNT_ORDER);
  for (let cluster = 0; cluster < clusters; cluster++) block.set(cluster, 1);
  const blockOffset = REFCOUNT_BLOCK * CLUSTER_SIZE;
  await file.truncate(clusters * CLUSTER_SIZE);
  await file.write(block.bytes, blockOffset);
  await file.patch(Entry.encode(entryFor(blockOffset)), REFCOUNT_TABLE * CLUSTER_SIZE);
  await file.updateHeader({
    magic: MAGIC,
    version: 3,
    clusterBits: CLUSTER_BITS,
    size,
    l1Entries: l1Bytes / Entry.size,
    l1Offset: L1_TABLE * CLUSTER_SIZE,
    refcountTableOffset: REFCOUNT_TABLE * CLUSTER_SIZE,
    refcountTableClusters: 1,
    refcountOrder: REFCOUNT_ORDER,
    headerLength: Header.size,
  });
}

/**
 * `base`, with every change kept in a qcow2 image in `fd` instead. If an earlier process left one
 * there, this carries on with it. It takes over `fd`, and `base` if it succeeds.
 */
export async function overlayStorage(
  base: BlockStorage,
  fd: number,
  { sparse = true, ioUring = true } = {},
): Promise<BlockStorage> {
  const host = new HostFile(fd, { ioUring });
  try {
    const file = new ImageFile(host, 'the overlay', { sparse, durable: false });
    const { magic } = Header.read(await file.read({ offset: 0, length: Header.size }));
    if (magic !== MAGIC) await createImage(file, base.size);
    // Direct I/O could not read the part of a block that may end the image.
    const size = base.size - (base.size % (base.blockSize ?? 1));
    return await qcow2Storage(file, () => Promise.resolve({ ...base, size }));
  } catch (error) {
    await host.close();
    throw error;
  }
}
