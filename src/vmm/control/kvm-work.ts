// What the commands that copy a guest have in common.
import { CommandError } from '../errors.js';
import { KvmMachine } from '../kvm/kvm-machine.js';
import type { Watcher } from '../snapshot/progress.js';
import type { LifeCycle } from './life-cycle.js';
import type { VmState } from './responses.js';

/** The machine, which must be on KVM and in one of `states`. */
export function kvmMachine(vm: LifeCycle, ...states: VmState[]): KvmMachine {
  const machine = vm.inState(...states);
  if (machine instanceof KvmMachine) return machine;
  throw new CommandError('UNSUPPORTED', 'only a VM on KVM can be saved or moved');
}

/** Reports to the monitor's listeners, and ends the work when the monitor shuts down. */
export function watcherOf(vm: LifeCycle, operation: string): Watcher {
  return { operation, report: (...event) => vm.hub.report(...event), signal: vm.stopping.signal };
}
