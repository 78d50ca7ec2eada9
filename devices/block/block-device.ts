import { ConfigSpace, type DeviceContext, type DeviceSpec, DeviceType, UsageError } from 'belltrap';
import * as protocol from './protocol.js';
import { RequestServer } from './request-server.js';
import type { BlockStorage } from './storage.js';
import { decodeRequest } from './trace.js';

const { Feature, SECTOR_SIZE } = protocol;

/** Requests in flight on one queue. More wait in the ring. */
const CONCURRENCY = 256;
export const DEFAULT_QUEUE_SIZE = 128;

export interface BlockOptions {
  readonly numQueues?: number;
  readonly queueSize?: number;
  /** What get-id gives: up to 20 bytes. */
  readonly serial?: string;
  /** Where warnings go: the `log` of the definition's context. */
  readonly log?: DeviceContext['log'];
}

function featuresOf(storage: BlockStorage): bigint {
  let features = Feature.SegMax | Feature.BlockSize | Feature.Flush | Feature.MultiQueue;
  if (!storage.write) return features | Feature.ReadOnly;
  if (storage.discard) features |= Feature.Discard;
  if (storage.writeZeroes) features |= Feature.WriteZeroes;
  return features;
}

/** A virtio block device over any storage, for a definition to return. It takes over the storage. */
export function blockDevice(storage: BlockStorage, options: BlockOptions = {}): DeviceSpec {
  const { numQueues = 1, queueSize = DEFAULT_QUEUE_SIZE, serial = '', log } = options;
  const { blockSize = SECTOR_SIZE } = storage;
  const capacity = (): number => Math.floor(storage.size / blockSize) * (blockSize / SECTOR_SIZE);
  const tail = storage.size % blockSize;
  if (tail > 0) log?.warn(`the image's last ${tail} bytes are no whole sector, and are not served`);

  const id = Buffer.alloc(protocol.ID_BYTES);
  id.write(serial);
  const server = new RequestServer(storage, id, log);
  const config = new ConfigSpace(protocol.Config, {
    capacity: capacity(),
    // The header and the status take a descriptor each.
    segMax: Math.max(queueSize - 2, 1),
    blockSize,
    numQueues,
    maxDiscardSectors: protocol.MAX_EXTENT_SECTORS,
    maxDiscardSegments: protocol.MAX_EXTENTS,
    discardSectorAlignment: blockSize / SECTOR_SIZE,
    maxWriteZeroesSectors: protocol.MAX_EXTENT_SECTORS,
    maxWriteZeroesSegments: protocol.MAX_EXTENTS,
    writeZeroesMayUnmap: storage.discard ? 1 : 0,
  });
  const queues = Array.from({ length: numQueues }, (_, index) => ({
    name: `request${index}`,
    maxSize: queueSize,
    failStatus: protocol.Status.IoError,
  }));

  return {
    type: DeviceType.Block,
    features: featuresOf(storage),
    queues,
    config,
    trace: decodeRequest,
    counters: () => server.counters(),
    async run(device) {
      server.writeThrough = !device.hasFeature(Feature.Flush);
      const streams = queues.map(({ name }) => device.takeStream(name));
      const how = { concurrency: CONCURRENCY, preview: storage.prefetch && server.preview };
      await Promise.all(streams.map((each) => each.forEach(server.serve, how)));
    },
    handover: storage.handover,
    state: {
      save: () => ({ size: storage.size }),
      restore(saved) {
        const { size } = Object(saved) as { size?: unknown };
        if (size === storage.size) return;
        throw new Error(`the disk had ${String(size)} bytes, and this one has ${storage.size}`);
      },
    },
    commands: {
      async resize(argument) {
        const { size } = Object(argument) as { size?: unknown };
        if (!storage.resize) throw new UsageError('this disk cannot be resized');
        if (
          !Number.isSafeInteger(size) ||
          Number(size) % blockSize !== 0 ||
          Number(size) < storage.size
        ) {
          throw new UsageError(
            `size must be a multiple of ${blockSize}, and at least ${storage.size}`,
          );
        }
        await storage.resize(Number(size));
        config.update({ capacity: capacity() });
      },
    },
    async close() {
      try {
        await storage.flush?.();
      } finally {
        await storage.close?.();
      }
    },
  };
}
