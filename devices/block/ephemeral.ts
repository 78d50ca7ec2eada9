import { fstatSync } from 'node:fs';
import { type DeviceContext, type DeviceSpec, openTemporaryFile } from 'belltrap';
import { blockDevice, type BlockOptions } from './block-device.js';
import type { ImageOptions } from './open-image.js';
import type { BlockStorage } from './storage.js';

/**
 * A disk that starts as `base`, and keeps its changes in a file with no name. A supervisor holds
 * that file for the next process. One that does not get it must not carry on as if it had.
 */
export async function ephemeralDevice(
  base: BlockStorage,
  options: BlockOptions & ImageOptions,
  { keep }: DeviceContext,
): Promise<DeviceSpec> {
  const { emptyOverlayBytes, overlayStorage } = await import('./qcow2/index.js');
  let inherited = true;
  let fd: number, overlay;
  try {
    fd = keep('overlay', () => {
      inherited = false;
      return openTemporaryFile();
    });
    overlay = await overlayStorage(base, fd, options);
  } catch (error) {
    await base.close?.();
    throw error;
  }
  const { ino, birthtimeNs } = fstatSync(fd, { bigint: true });
  const identity = `${ino}:${birthtimeNs}`;
  const hasChanges = (): boolean => fstatSync(fd).size > emptyOverlayBytes(base.size);
  const disk = blockDevice(overlay, options);
  let ranBefore = inherited;

  return {
    ...disk,
    run(device) {
      if (device.cause === 'recovery' && !ranBefore) {
        throw new Error(
          "the ephemeral disk's changes ended with its last process: restart the guest",
        );
      }
      ranBefore = true;
      return disk.run(device);
    },
    handover: {
      acquire: () => base.handover?.acquire(),
      async release(durable) {
        await overlay.handover?.release(durable);
        await base.handover?.release(durable);
      },
    },
    state: {
      save: () => ({
        ...(disk.state?.save() as object),
        overlay: hasChanges() ? identity : undefined,
      }),
      restore(saved) {
        const { overlay: needed = identity } = Object(saved) as { overlay?: unknown };
        if (needed === identity) return disk.state?.restore(saved);
        throw new Error('the disk was ephemeral, and its changes are gone');
      },
    },
  };
}
