import { log } from '../base/log.js';
import { Payload } from './arch/x86/boot/payload.js';
import type { VmConfig } from './config/schema.js';
import { probeKvm } from './kvm/host.js';
import { kvmHypervisor } from './kvm/kvm-machine.js';
import type { Hypervisor } from './machine.js';

/** Why this host's KVM cannot run this guest, if it cannot. */
function findKvmProblem(config: VmConfig): string | undefined {
  const { usable, runsLinux, problem } = probeKvm();
  if (runsLinux) return undefined;
  using payload = new Payload(config);
  return usable && !payload.isLinux ? undefined : problem;
}

/** The hypervisor that the config names. `Auto` is KVM where it can run the guest, else QEMU. */
export const configuredHypervisor: Hypervisor = async (config, listener) => {
  const problem = config.hypervisor === 'Auto' ? findKvmProblem(config) : undefined;
  if (config.hypervisor !== 'Qemu' && problem === undefined) return kvmHypervisor(config, listener);
  const { QemuMachine } = await import('./qemu/qemu-machine.js');
  const machine = await QemuMachine.boot(config, listener, problem);
  if (problem) log.notice(`using QEMU's software CPU: ${problem.split(': ')[0]!}`);
  return machine;
};
