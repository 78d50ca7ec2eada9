// Which function carries out each command.
import { packageVersion } from '../../base/package-root.js';
import type { DeviceEntry, DeviceKind } from '../config/device-lists.js';
import type { CommandName, CommandRequest, CommandResult } from './commands.js';
import type { LifeCycle } from './life-cycle.js';
import { restartDevice } from './restart-device.js';
import { collectCounters, describeVm } from './vm-info.js';

/** Runs alone, with a request that fits its schema. If it throws, it has changed nothing. */
export type Handler<Name extends CommandName> = (
  vm: LifeCycle,
  request: CommandRequest<Name>,
) => CommandResult<Name> | Promise<CommandResult<Name>>;

const adding =
  (kind: DeviceKind) =>
  async (vm: LifeCycle, entry: DeviceEntry): Promise<CommandResult<'vm.add-disk'>> =>
    (await import('./hot-plug.js')).addDevice(vm, kind, entry);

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
  'vm.resize': async (vm, request) => (await import('./resize.js')).resize(vm, request),
  'vm.resize-zone': async (vm, request) => (await import('./resize.js')).resizeZone(vm, request),
  'vm.resize-disk': async (vm, request) => (await import('./resize.js')).resizeDisk(vm, request),
  'vm.add-disk': adding('disks'),
  'vm.add-net': adding('net'),
  'vm.add-fs': adding('fs'),
  'vm.add-pmem': adding('pmem'),
  'vm.add-vsock': adding('vsock'),
  'vm.add-generic-vhost-user': adding('generic_vhost_user'),
  'vm.add-component': adding('components'),
  'vm.snapshot': async (vm, request) => (await import('./snapshots.js')).snapshot(vm, request),
  'vm.restore': async (vm, request) => (await import('./snapshots.js')).restore(vm, request),
  'vm.coredump': async (vm, request) => (await import('./snapshots.js')).coredump(vm, request),
  'vm.send-migration': async (vm, request) => (await import('./migrations.js')).send(vm, request),
  'vm.receive-migration': async (vm, request) =>
    (await import('./migrations.js')).receive(vm, request),
  'vm.remove-device': async (vm, { id }) => (await import('./hot-plug.js')).removeDevice(vm, id),
};
