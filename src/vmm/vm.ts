import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, join } from 'node:path';
import type { Duplex } from 'node:stream';
import type { Observable } from 'rxjs';
import { UsageError } from '../base/errors.js';
import { parseVmConfig } from './config/parse.js';
import type { VmConfig, VmConfigInput } from './config/schema.js';
import { findUnknownKey } from './config/unknown-keys.js';
import type { CommandArguments, CommandName } from './control/commands.js';
import { ControlLoop } from './control/control-loop.js';
import { MIGRATION_ENDS, nextEvent, STARTS, type VmmEvent } from './control/events.js';
import type { PciDeviceInfo, VmCounters, VmInfo } from './control/responses.js';
import { CommandError } from './errors.js';
import { GuestStream } from './guest-stream.js';

/** The request of a command, such as `VmRequest<'vm.add-disk'>`. */
export type VmRequest<Name extends CommandName> = CommandArguments<Name>[0];

const ENDS = ['console', 'serial'] as const;
const FOLDER_PREFIX = 'belltrap-vm-';

/**
 * A virtual machine in this program. Its methods are the API's commands, and run in the order of
 * their calls. Disposing ends the guest and its device processes.
 */
export class Vm implements AsyncDisposable {
  private readonly loop = new ControlLoop();
  private readonly streams = { console: new GuestStream(), serial: new GuestStream() };
  private folder: string | undefined;
  private finalCounters: VmCounters | undefined;

  /** Throws if the config is malformed. Without one, `create`, `restore` or receive a VM. */
  constructor(config?: VmConfigInput) {
    this.loop.events.subscribe((event) => this.follow(event));
    this.loop.beforeStart((given) => this.claimEnds(given));
    this.loop.onGuestExit(async (exit) => {
      for (const name of ENDS) this.streams[name].drain();
      // A guest that has failed may have lost a device.
      this.finalCounters = await exit.counters().catch(() => undefined);
    });
    if (config) void this.loop.send('vm.create', this.complete(config));
  }

  /** Completes when the VM is disposed. */
  get events(): Observable<VmmEvent> {
    return this.loop.events;
  }

  /** `hvc0`, unless the config puts it elsewhere. It ends with the guest; a later boot has another. */
  get console(): Duplex {
    return this.streams.console;
  }

  /** `ttyS0`, likewise. */
  get serial(): Duplex {
    return this.streams.serial;
  }

  /** Takes a config, if the VM has none. */
  async create(config: VmConfigInput): Promise<void> {
    return this.loop.send('vm.create', this.complete(config));
  }

  /** Resolves once the guest runs. */
  boot(): Promise<void> {
    this.renewStreams();
    return this.loop.send('vm.boot');
  }

  /** Resolves when the guest has powered off or is shut down, and rejects if it fails. */
  stopped(): Promise<void> {
    return this.loop.guestStopped();
  }

  /** The config, the state and the devices. */
  info(): Promise<VmInfo> {
    return this.loop.send('vm.info');
  }

  /** Each device's counters. After the guest has powered off, their last values. */
  counters(): Promise<VmCounters> {
    const last = (error: unknown): VmCounters => {
      if (!this.finalCounters) throw error;
      return this.finalCounters;
    };
    return this.loop.send('vm.counters').catch(last);
  }

  /** Stops the vCPUs and the devices. */
  pause(): Promise<void> {
    return this.loop.send('vm.pause');
  }

  /** Runs a paused VM on. */
  resume(): Promise<void> {
    return this.loop.send('vm.resume');
  }

  /** Resets the guest. Its device processes stay. */
  reboot(): Promise<void> {
    return this.loop.send('vm.reboot');
  }

  /** Ends the guest at once, and keeps the config for another boot. */
  shutdown(): Promise<void> {
    return this.loop.send('vm.shutdown');
  }

  /** Ends the guest at once, and forgets the config. */
  delete(): Promise<void> {
    return this.loop.send('vm.delete');
  }

  /** Asks the guest to power off. */
  powerButton(): Promise<void> {
    return this.loop.send('vm.power-button');
  }

  /** Sends every vCPU a non-maskable interrupt. */
  nmi(): Promise<void> {
    return this.loop.send('vm.nmi');
  }

  /** Changes the vCPUs, the memory or the balloon. */
  resize(request: VmRequest<'vm.resize'>): Promise<void> {
    return this.loop.send('vm.resize', request);
  }

  /** Changes a memory zone's size. */
  resizeZone(request: VmRequest<'vm.resize-zone'>): Promise<void> {
    return this.loop.send('vm.resize-zone', request);
  }

  /** Changes a disk's size. */
  resizeDisk(request: VmRequest<'vm.resize-disk'>): Promise<void> {
    return this.loop.send('vm.resize-disk', request);
  }

  /** Adds a disk. Like the other `add` methods, it gives nothing before boot. */
  addDisk(config: VmRequest<'vm.add-disk'>): Promise<PciDeviceInfo | undefined> {
    return this.loop.send('vm.add-disk', config);
  }

  /** Adds a network card. */
  addNet(config: VmRequest<'vm.add-net'>): Promise<PciDeviceInfo | undefined> {
    return this.loop.send('vm.add-net', config);
  }

  /** Adds a shared folder. */
  addFs(config: VmRequest<'vm.add-fs'>): Promise<PciDeviceInfo | undefined> {
    return this.loop.send('vm.add-fs', config);
  }

  /** Adds persistent memory. */
  addPmem(config: VmRequest<'vm.add-pmem'>): Promise<PciDeviceInfo | undefined> {
    return this.loop.send('vm.add-pmem', config);
  }

  /** Adds the socket device. */
  addVsock(config: VmRequest<'vm.add-vsock'>): Promise<PciDeviceInfo | undefined> {
    return this.loop.send('vm.add-vsock', config);
  }

  /** Adds a device that a vhost-user back end serves. */
  addGenericVhostUser(
    config: VmRequest<'vm.add-generic-vhost-user'>,
  ): Promise<PciDeviceInfo | undefined> {
    return this.loop.send('vm.add-generic-vhost-user', config);
  }

  /** Adds a device of your own. */
  addComponent(config: VmRequest<'vm.add-component'>): Promise<PciDeviceInfo | undefined> {
    return this.loop.send('vm.add-component', config);
  }

  /** Removes a device. A running guest is asked to let it go. */
  removeDevice(request: VmRequest<'vm.remove-device'>): Promise<void> {
    return this.loop.send('vm.remove-device', request);
  }

  /** Replaces a device's process under the running guest, with the code of `module` if given. */
  restartDevice(request: VmRequest<'vm.restart-device'>): Promise<void> {
    return this.loop.send('vm.restart-device', request);
  }

  /** Saves a paused VM. */
  snapshot(request: VmRequest<'vm.snapshot'>): Promise<void> {
    return this.loop.send('vm.snapshot', request);
  }

  /** Makes the VM from a snapshot. */
  restore(request: VmRequest<'vm.restore'>): Promise<void> {
    this.renewStreams();
    return this.loop.send('vm.restore', request);
  }

  /** Writes the guest's memory and registers as an ELF core. */
  coredump(request: VmRequest<'vm.coredump'>): Promise<void> {
    return this.loop.send('vm.coredump', request);
  }

  /** Moves the VM to another monitor. Unlike the route, it resolves only once the VM is there. */
  async sendMigration(request: VmRequest<'vm.send-migration'>): Promise<void> {
    using outcome = nextEvent(this.events, MIGRATION_ENDS);
    await this.loop.send('vm.send-migration', request);
    const last = await outcome.event;
    if (last?.event === 'migration-finished') return;
    throw new CommandError('MIGRATION_FAILED', last?.properties?.reason ?? 'the migration failed');
  }

  /** Resolves once a VM has arrived from another monitor. */
  receiveMigration(request: VmRequest<'vm.receive-migration'>): Promise<void> {
    this.renewStreams();
    return this.loop.send('vm.receive-migration', request);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const name of ENDS) this.streams[name].drain();
    try {
      await this.loop[Symbol.asyncDispose]();
    } finally {
      if (this.folder) rmSync(this.folder, { recursive: true, force: true });
    }
  }

  private socketOf(name: 'console' | 'serial'): string {
    return join((this.folder ??= mkdtempSync(join(tmpdir(), FOLDER_PREFIX))), name);
  }

  /** Checks a config, and points the ends that it leaves out at our streams. */
  private complete(input: VmConfigInput): VmConfig {
    const unknown = findUnknownKey(input);
    if (unknown) throw new UsageError(unknown.message);
    const config = parseVmConfig(input);
    for (const name of ENDS) {
      if (!input[name])
        Object.assign(config[name], { mode: 'Socket', socket: this.socketOf(name) });
    }
    return config;
  }

  /** A VM that another `Vm` has saved or sent brings the sockets of that one's streams. */
  private claimEnds(config: VmConfig): void {
    for (const name of ENDS) {
      const folder = basename(dirname(config[name].socket ?? ''));
      if (folder.startsWith(FOLDER_PREFIX)) config[name].socket = this.socketOf(name);
    }
  }

  private renewStreams(): void {
    for (const name of ENDS) if (this.streams[name].isOver) this.streams[name] = new GuestStream();
  }

  private follow({ source, event }: VmmEvent): void {
    const started = source === 'vm' && STARTS.includes(event);
    if (started || event === 'deleted') this.finalCounters = undefined;
    if (started) this.renewStreams();
    for (const name of ENDS) {
      const socket = this.loop.config?.[name].socket;
      const isOurs = this.folder !== undefined && socket === this.socketOf(name);
      if (started && isOurs) this.streams[name].attach(socket);
      else if (event === 'shutdown') this.streams[name].finish();
    }
  }
}
