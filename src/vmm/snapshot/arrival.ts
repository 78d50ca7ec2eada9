// Builds a machine round a guest that booted elsewhere: from a snapshot, or from another monitor.
import { closeSync } from 'node:fs';
import type { MachineState } from '../../generated/snapshot.js';
import { Socket } from '../acpi/event-registers.js';
import { restoreBoard } from '../arch/x86/board-state.js';
import { checkCpu } from '../arch/x86/cpu-features.js';
import { supportedCpuid } from '../arch/x86/cpuid.js';
import { entriesOf } from '../config/device-lists.js';
import { checkSaved } from '../errors.js';
import { openKvm } from '../kvm/host.js';
import { KvmMachine } from '../kvm/kvm-machine.js';
import type { MachineListener } from '../machine.js';
import type { MemoryArea } from '../memory/memory-area.js';
import { SERIAL_ID } from '../serial-end.js';
import type { CheckedPlan } from './check-plan.js';

/** What differs between a restore and a migration. */
export interface Journey {
  /** The devices start without their locks. */
  readonly standby?: boolean;
  /** The other monitor's RAM. */
  readonly sharedFd?: number | undefined;
  /** By device ID, the descriptors that it kept there. */
  readonly kept?: ReadonlyMap<string, ReadonlyMap<string, number>>;
  /** Fills the memory, while the devices start. */
  load?(areas: readonly MemoryArea[]): Promise<void>;
  /** Takes the machine, which has all its parts, the rest of the way. */
  finish(machine: KvmMachine): Promise<void>;
}

function checkHost({ cpuid, config }: CheckedPlan): void {
  const kvm = openKvm();
  try {
    checkCpu(cpuid, supportedCpuid(kvm), config.cpus);
  } finally {
    closeSync(kvm);
  }
}

/** If it rejects, it has left nothing behind. */
export async function arrive(
  plan: CheckedPlan,
  listener: MachineListener,
  journey: Journey,
): Promise<KvmMachine> {
  const { standby, sharedFd, kept } = journey;
  checkHost(plan);
  const machine = new KvmMachine(plan.config, listener);
  const specs = plan.specs.map((spec) => ({ ...spec, standby, kept: kept?.get(spec.id) }));
  try {
    await machine.prepare(
      { ...plan, specs, sharedFd, serialKept: kept?.get(SERIAL_ID) },
      (board) => {
        for (const module of plan.modules) board.modules!.add(module);
        for (const id of plan.vcpus) board.cpus.add(id);
        for (const spec of specs) board.devices.mapWindow(spec);
        return journey.load?.(board.memory.areas);
      },
    );
    await journey.finish(machine);
    return machine;
  } catch (error) {
    await machine[Symbol.asyncDispose]();
    throw error;
  }
}

/** Once its memory is in place, leaves a machine paused in `state`. */
export async function takeState(
  machine: KvmMachine,
  state: MachineState | undefined,
): Promise<void> {
  const { board, roster, config } = machine;
  checkSaved(!!state, 'there is none');
  await restoreBoard(board, state);
  checkSaved(!board.events.isLeaving(Socket.Cpu), 'an ejection of the first vCPU');
  for (const { id, slot } of roster.all) {
    if (!board.events.isLeaving(Socket.Pci + slot)) continue;
    checkSaved(
      entriesOf(config).some((entry) => entry.id === id),
      `an ejection of ${id}`,
    );
    roster.leaving.add(id);
  }
}
