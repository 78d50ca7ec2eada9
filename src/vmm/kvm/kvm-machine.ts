import { settleAll } from '../../base/settle-all.js';
import { Notice, Socket } from '../acpi/event-registers.js';
import { type Ancestry, Board } from '../arch/x86/board.js';
import { Payload } from '../arch/x86/boot/payload.js';
import { type DeviceSpec, listDevices } from '../config/device-table.js';
import type { VmConfig } from '../config/schema.js';
import { DeviceRoster } from '../device-roster.js';
import { CommandError, MachineError } from '../errors.js';
import type { HotPlug, Hypervisor, Machine, MachineDevice, MachineListener } from '../machine.js';
import { bdfOf } from '../pci/pci-bus.js';
import { SERIAL_ID, SerialEnd } from '../serial-end.js';
import { probeKvm } from './host.js';

function checkHost({ isLinux }: Payload): void {
  const { usable, runsLinux, problem } = probeKvm();
  if (!usable || (isLinux && !runsLinux)) throw new MachineError('HOST_UNFIT', problem!);
}

/** Where a guest that has booted comes from. */
export interface Origin extends Ancestry {
  readonly specs: readonly DeviceSpec[];
  readonly serialKept?: ReadonlyMap<string, number> | undefined;
}

/** What lasts across reboots: device processes and the serial port's end. Each boot has a `Board`. */
export class KvmMachine implements Machine, HotPlug {
  readonly hotPlug: HotPlug = this;
  readonly roster: DeviceRoster;
  serial: SerialEnd | undefined;
  private current: Board | undefined;

  constructor(
    readonly config: VmConfig,
    private readonly listener: MachineListener,
  ) {
    this.roster = new DeviceRoster(config, listener);
  }

  get board(): Board {
    return this.current!;
  }

  get devices(): MachineDevice[] {
    const pci = this.config.transport === 'Pci';
    return this.roster.all.map(({ id, link, slot }) => ({
      id,
      link,
      ...(pci && { bdf: bdfOf(slot) }),
    }));
  }

  get serialPty(): string | undefined {
    return this.serial?.end.pty;
  }

  get moduleBytes(): number {
    return this.current?.modules?.bytes ?? 0;
  }

  async boot(): Promise<void> {
    using payload = new Payload(this.config);
    checkHost(payload);
    // Processes take longest, so the VM is built while they start.
    await settleAll([
      this.roster.start(listDevices(this.config)),
      new Promise(setImmediate).then(() => this.build().load(payload)),
    ]);
    this.serial = SerialEnd.open(this.config);
    this.start();
  }

  /** Builds the machine for a guest that booted elsewhere. `fill` runs while the devices start. */
  async prepare(origin: Origin, fill: (board: Board) => void | Promise<void>): Promise<void> {
    await settleAll([
      this.roster.start(origin.specs),
      new Promise(setImmediate).then(() => fill(this.build(origin))),
    ]);
    this.serial = SerialEnd.open(this.config, origin.serialKept);
    this.board.plug(this.roster.all, this.serial?.end, true);
  }

  /** Takes the locks and the sockets, if they are not this machine's yet. */
  async acquire(): Promise<void> {
    await this.roster.acquire();
    this.serial?.own();
  }

  async reboot(): Promise<void> {
    using payload = new Payload(this.config);
    checkHost(payload);
    await this.acquire();
    const { board } = this;
    this.current = undefined;
    await board.stop({ resetDevices: true });
    await this.roster.finishRemovals();
    this.build().load(payload);
    this.start();
  }

  pause(): Promise<void> {
    return this.board.pause();
  }

  async resume(): Promise<void> {
    await this.acquire();
    this.serial?.end.start({ append: true });
    await this.board.resume();
  }

  powerButton(): void {
    this.board.events.notify(Socket.PowerButton, Notice.Changed);
  }

  nmi(): void {
    this.board.nmi();
  }

  async addDevice(spec: DeviceSpec, wanted: number | undefined): Promise<Required<MachineDevice>> {
    this.checkPci();
    const { devices, events } = this.board;
    const { id, link, slot } = await this.roster.add(spec, wanted, (device) =>
      devices.plug(device, true),
    );
    events.notify(Socket.Pci + slot, Notice.DeviceCheck);
    return { id, link, bdf: bdfOf(slot) };
  }

  removeDevice(id: string): void {
    this.checkPci();
    const { slot } = this.roster.all.find((device) => device.id === id)!;
    this.roster.leaving.add(id);
    this.board.events.askToEject(Socket.Pci + slot);
  }

  planCpus(count: number): () => Promise<void> {
    return this.board.cpus.plan(count);
  }

  planModules(bytes: number): () => void {
    return this.board.modules!.plan(bytes);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const { current, roster, serial } = this;
    [this.current, this.serial] = [undefined, undefined];
    // A device that is told to stop finishes its work by itself, so it needs no reset first.
    const stopped = current?.stop({ resetDevices: false });
    await Promise.all([
      stopped,
      roster[Symbol.asyncDispose](),
      serial?.close({ leaveFile: roster.heirs.has(SERIAL_ID) }),
    ]);
  }

  private checkPci(): void {
    if (this.config.transport === 'Pci') return;
    const message = 'virtio-mmio devices cannot come and go: use the PCI transport, or shut down';
    throw new CommandError('UNSUPPORTED', message);
  }

  private build(ancestry?: Ancestry): Board {
    const { config, listener, roster } = this;
    this.current = new Board(config, { ...listener, ejected: (device) => roster.retire(device) });
    this.current.build(ancestry);
    return this.current;
  }

  private start(): void {
    const { board, roster, serial } = this;
    board.plug(roster.all, serial?.end);
    board.describe(roster.all);
    serial?.end.start();
    board.cpus.run();
  }
}

/** Runs a VM on /dev/kvm. */
export const kvmHypervisor: Hypervisor = async (config, listener) => {
  const machine = new KvmMachine(config, listener);
  try {
    await machine.boot();
    return machine;
  } catch (error) {
    await machine[Symbol.asyncDispose]();
    throw error;
  }
};
