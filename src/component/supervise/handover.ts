// Passes a running device from one process to the next.
import { closeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { BelltrapError, codeOf } from '../../base/errors.js';
import { settleAll } from '../../base/settle-all.js';
import { hex } from '../../base/size.js';
import type { DeviceDescription } from '../../device/device-types.js';
import type { DeviceLink } from '../../transport/device-link.js';
import type { GrpcLink } from '../../transport/grpc/grpc-link.js';
import type { DriverRecord } from './driver-record.js';
import type { Incarnation } from './incarnation.js';

/** The kernel frees a dead process's lock only once its last I/O has ended. */
const ACQUIRE_WAITS_MS = [2, 5, 10, 20, 50, 100, 200, 500];
/** The statuses by which a device says no, as opposed to being gone. */
const REFUSALS = ['INVALID_ARGUMENT', 'INTERNAL'];

/** The driver has seen `known`, and cannot be shown anything else. */
export function checkCompatible(known: DeviceDescription, next: DeviceDescription): void {
  const sizes = ({ queues }: DeviceDescription): string => queues.map((q) => q.maxSize).join(', ');
  const dropped = known.features & ~next.features;
  const difference = [
    next.type !== known.type && `its type is ${next.type}, not ${known.type}`,
    sizes(next) !== sizes(known) && `its queues have sizes ${sizes(next)}, not ${sizes(known)}`,
    next.configSize !== known.configSize &&
      `its config space has ${next.configSize} bytes, not ${known.configSize}`,
    dropped !== 0n && `it lacks the feature bits ${hex(dropped)}`,
  ].find(Boolean);
  if (difference) throw new BelltrapError('INCOMPATIBLE', `the device is another: ${difference}`);
}

/** Has a process take over from one that has died. */
export async function acquirePatiently(link: Pick<DeviceLink, 'acquire'>): Promise<void> {
  for (const waitMs of ACQUIRE_WAITS_MS) {
    try {
      await link.acquire?.();
      return;
    } catch (error) {
      if (!REFUSALS.includes(codeOf(error) ?? '')) throw error;
      await sleep(waitMs);
    }
  }
  await link.acquire?.();
}

/** Gives whether `old` has to be retired. */
async function passState(old: GrpcLink, next: GrpcLink): Promise<boolean> {
  const [, saved, released] = await settleAll([old.pause(), old.saveState(), old.client.release()]);
  await settleAll([next.acquire(), next.restoreState(saved)]);
  return released.needsRetire;
}

/**
 * Moves the device from `old` to `next`, which is in standby, and kills `old`. If this rejects,
 * `next` has gone and `old` is as it was, or else has gone too.
 */
export async function handOver(
  old: Incarnation,
  next: Incarnation,
  record: DriverRecord,
): Promise<void> {
  const activation = record.running ? record.tracked() : undefined;
  let needsRetire;
  try {
    // What needs no saved state is done first, while the guest is still being served.
    await record.replayDirtyLog(next.link);
    if (activation) await next.link.stage(activation);
    needsRetire = await passState(old.link, next.link);
  } catch (error) {
    if (activation) closeSync(activation.inflightFd);
    next.kill();
    await next[Symbol.asyncDispose]();
    await acquirePatiently(old.link)
      .then(() => (record.paused ? undefined : old.link.resume()))
      .catch(() => old.kill('could not carry on after a failed replacement'));
    throw error;
  }
  // From here there is no way back: if the new process fails, it is restarted.
  if (needsRetire) await old.link.client.retire().catch(() => undefined);
  // An orderly stop would return chains that are now the next one's, and an exit takes time.
  old.freeze();
  if (activation) {
    // Should the new process die before it has begun its own logs, these are what its heir needs.
    record.copyInflightTo(activation.inflightFd);
    record.activated(activation);
    const ready = next.link.client.ready({ features: activation.features, paused: record.paused });
    await ready.catch(() => next.kill('did not take over'));
  }
  old.kill();
}
