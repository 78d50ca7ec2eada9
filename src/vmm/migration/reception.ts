// The destination's side of one migration.
import type { Offer } from '../../generated/snapshot.js';
import { checkSaved } from '../errors.js';
import type { KvmMachine } from '../kvm/kvm-machine.js';
import type { MachineListener } from '../machine.js';
import { arrive, takeState } from '../snapshot/arrival.js';
import { unpackBlock } from '../snapshot/blocks.js';
import type { CheckedPlan } from '../snapshot/check-plan.js';
import { MAX_STATE_BYTES } from '../snapshot/snapshot-file.js';
import type { Link } from './link.js';

/** Sorts the descriptors that came with the greeting. A device with a new path starts afresh. */
function inheritance(
  { heirlooms }: Offer,
  { fds }: Link,
  { overridden }: CheckedPlan,
): {
  sharedFd: number | undefined;
  kept: Map<string, Map<string, number>>;
} {
  checkSaved(heirlooms.length === fds.length, 'descriptors were lost on the way');
  const kept = new Map<string, Map<string, number>>();
  heirlooms.forEach(({ device, name }, i) => {
    if (device === '' || overridden.has(device)) return;
    kept.set(device, (kept.get(device) ?? new Map<string, number>()).set(name, fds[i]!));
  });
  return { sharedFd: fds[heirlooms.findIndex(({ device }) => device === '')], kept };
}

/** Takes memory until the state comes, which is last. */
async function takeGuest(link: Link, machine: KvmMachine, shared: boolean): Promise<void> {
  const { areas, ramAreas } = machine.board.memory;
  const own = shared ? areas.filter((area) => !ramAreas.includes(area)) : areas;
  link.largestStep = MAX_STATE_BYTES;
  for (;;) {
    const { block, data, sync, state } = await link.receive();
    if (block) await unpackBlock(own, { block, data });
    else if (sync) await link.send({ synced: {} });
    else return takeState(machine, state);
  }
}

/**
 * Gives the machine, paused and with its locks, once the source has said `go`. If it rejects, the
 * guest has never run here, and nothing is left of it.
 */
export function receiveGuest(
  link: Link,
  offer: Offer,
  plan: CheckedPlan,
  listener: MachineListener,
): Promise<KvmMachine> {
  const { sharedFd, kept } = inheritance(offer, link, plan);
  return arrive(plan, listener, {
    ...{ standby: true, sharedFd, kept },
    async finish(machine) {
      await link.send({ accepted: { heirs: [...kept.keys()] } });
      await takeGuest(link, machine, sharedFd !== undefined);
      await link.send({ ready: {} });
      await link.expect('go');
      await machine.acquire();
    },
  });
}
