// vm.snapshot, vm.restore and vm.coredump.
import { mkdir, rmdir } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { codeOf, UsageError } from '../../base/errors.js';
import { DeviceType } from '../../device/device-types.js';
import { Notice, Socket } from '../acpi/event-registers.js';
import { planOf, saveBoard } from '../arch/x86/board-state.js';
import { arrive, takeState } from '../snapshot/arrival.js';
import { checkPlan } from '../snapshot/check-plan.js';
import { writeCoreDump } from '../snapshot/core-dump.js';
import { cannotWrite, syncFolder } from '../snapshot/new-file.js';
import { SnapshotFile, writeSnapshot } from '../snapshot/snapshot-file.js';
import type { CommandRequest } from './commands.js';
import { kvmMachine, watcherOf } from './kvm-work.js';
import type { LifeCycle } from './life-cycle.js';

const FILE_NAME = 'snapshot';
const STORAGE: readonly number[] = [DeviceType.Block, DeviceType.Pmem];

/** As in Cloud Hypervisor, what follows the scheme is a path just as it is. */
function pathOf(field: string, url: string): string {
  const path = /^file:\/\/(.+)$/s.exec(url)?.[1];
  if (path === undefined) throw new UsageError(`${field} must be like file:///var/vm, not ${url}`);
  return path;
}

/** Makes the folder if it is missing, and then removes it again if `write` fails. */
async function inFolder(folder: string, write: () => Promise<void>): Promise<void> {
  try {
    await mkdir(folder, { mode: 0o700 });
  } catch (cause) {
    if (codeOf(cause) === 'EEXIST') return write();
    throw cannotWrite(folder, cause);
  }
  try {
    await syncFolder(dirname(folder));
    await write();
  } catch (cause) {
    await rmdir(folder).catch(() => undefined);
    throw cannotWrite(folder, cause);
  }
}

export async function snapshot(
  vm: LifeCycle,
  request: CommandRequest<'vm.snapshot'>,
): Promise<void> {
  const { board, roster } = kvmMachine(vm, 'Paused');
  const folder = pathOf('destination_url', request.destination_url);
  vm.hub.report('vm', 'snapshotting');
  await roster.flush(({ link }) => STORAGE.includes(link.description.type));
  const saved = { state: await saveBoard(board), plan: planOf(board), areas: board.memory.areas };
  await inFolder(folder, () =>
    writeSnapshot(join(folder, FILE_NAME), saved, watcherOf(vm, 'snapshot')),
  );
  vm.hub.report('vm', 'snapshotted');
}

export async function restore(vm: LifeCycle, request: CommandRequest<'vm.restore'>): Promise<void> {
  vm.vacant();
  using file = await SnapshotFile.open(join(pathOf('source_url', request.source_url), FILE_NAME));
  const plan = checkPlan(file.contents.plan, { ...request, prepare: vm.prepare });
  vm.hub.report('vm', 'restoring');
  await vm.adopt(plan.config, 'Paused', (listener) =>
    arrive(plan, listener, {
      load: (areas) => file.loadInto(areas, watcherOf(vm, 'restore')),
      async finish(machine) {
        await takeState(machine, file.contents.state);
        // Any restored guest may have a twin.
        machine.board.renewGeneration();
        machine.board.events.notify(Socket.Generation, Notice.Changed);
      },
    }),
  );
  vm.hub.report('vm', 'restored');
  if (request.resume) await vm.resume();
}

/** A guest that is running is paused for the time. */
export async function coredump(
  vm: LifeCycle,
  request: CommandRequest<'vm.coredump'>,
): Promise<void> {
  const { board } = kvmMachine(vm, 'Running', 'Paused');
  const path = pathOf('destination_url', request.destination_url);
  const running = vm.state === 'Running';
  if (running) await vm.pause();
  try {
    vm.hub.report('vm', 'coredumping');
    await writeCoreDump(path, board, watcherOf(vm, 'coredump'));
  } finally {
    if (running) await vm.resume();
  }
}
