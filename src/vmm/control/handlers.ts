// Which function carries out each command.
import { packageVersion } from '../../base/package-root.js';
import type { CommandName, CommandRequest, CommandResult } from './commands.js';
import type { LifeCycle } from './life-cycle.js';
import { resizeMemory } from './resize-memory.js';
import { restartDevice } from './restart-device.js';
import { collectCounters, describeVm } from './vm-info.js';

/** Runs alone, with a request that fits its schema. If it throws, it has changed nothing. */
export type Handler<Name extends CommandName> = (
  vm: LifeCycle,
  request: CommandRequest<Name>,
) => CommandResult<Name> | Promise<CommandResult<Name>>;

/** A command that has no handler is refused by name. */
export const HANDLERS: { readonly [Name in CommandName]?: Handler<Name> } = {
  'vmm.ping': () => {
    const version = packageVersion();
    return { build_version: `belltrap v${version}`, version, pid: process.pid, features: ['kvm'] };
  },
  'vmm.shutdown': (vm) => vm.close(),
  'vm.create': (vm, config) => vm.create(config),
  'vm.boot': (vm) => vm.boot(),
  'vm.info': (vm) => describeVm(vm.created(), vm.state, vm.machine),
  'vm.counters': (vm) => collectCounters(vm.booted()),
  'vm.pause': (vm) => vm.pause(),
  'vm.resume': (vm) => vm.resume(),
  'vm.reboot': (vm) => vm.reboot(),
  'vm.shutdown': (vm) => {
    vm.booted();
    return vm.shutDown();
  },
  'vm.delete': (vm) => vm.delete(),
  'vm.power-button': (vm) => vm.ask('powerButton'),
  'vm.nmi': (vm) => vm.ask('nmi'),
  'vm.restart-device': restartDevice,
  'vm.resize': async (vm, sizes) => {
    const config = vm.created();
    vm.hub.report('vm', 'resizing');
    await resizeMemory(config, vm.machine, sizes);
    vm.hub.report('vm', 'resized');
  },
};
