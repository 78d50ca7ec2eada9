import { type CharEnd, openCharEnd } from '../../sys/char-end.js';
import { Board } from '../arch/x86/board.js';
import { Payload } from '../arch/x86/boot/payload.js';
import { charEndOf, listDevices } from '../config/device-table.js';
import type { VmConfig } from '../config/schema.js';
import { type RunningDevice, startDevices, stopDevices } from '../device-set.js';
import { MachineError } from '../errors.js';
import type { Hypervisor, Machine, MachineDevice, MachineListener } from '../machine.js';
import { bdfOf } from '../pci/pci-bus.js';
import { probeKvm } from './host.js';

function checkHost({ isLinux }: Payload): void {
  const { usable, runsLinux, problem } = probeKvm();
  if (!usable || (isLinux && !runsLinux)) throw new MachineError('HOST_UNFIT', problem!);
}

/** What lasts across reboots: device processes and the serial port's end. Each boot has a `Board`. */
class KvmMachine implements Machine {
  private running: readonly RunningDevice[] = [];
  private serial: CharEnd | undefined;
  private board: Board | undefined;

  constructor(
    private readonly config: VmConfig,
    private readonly listener: MachineListener,
  ) {}

  get devices(): MachineDevice[] {
    const pci = this.config.transport === 'Pci';
    return this.running.map(({ id, link, slot }) => ({
      id,
      link,
      ...(pci && { bdf: bdfOf(slot) }),
    }));
  }

  get serialPty(): string | undefined {
    return this.serial?.pty;
  }

  async boot(): Promise<void> {
    using payload = new Payload(this.config);
    checkHost(payload);
    // Processes take longest, so the VM is built while they start.
    const [started, built] = await Promise.allSettled([
      startDevices(listDevices(this.config), this.listener).then(
        (devices) => (this.running = devices),
      ),
      new Promise(setImmediate).then(() => this.build(payload)),
    ]);
    if (started.status === 'rejected') throw started.reason;
    if (built.status === 'rejected') throw built.reason;
    if (this.config.serial.mode !== 'Off')
      this.serial = openCharEnd(charEndOf(this.config, 'serial'));
    this.start(built.value);
  }

  async reboot(): Promise<void> {
    using payload = new Payload(this.config);
    checkHost(payload);
    const { board } = this;
    this.board = undefined;
    await board?.stop({ resetDevices: true });
    this.start(this.build(payload));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const { board, running, serial } = this;
    [this.board, this.running, this.serial] = [undefined, [], undefined];
    // A device that is told to stop finishes its work by itself, so it needs no reset first.
    const stopped = board?.stop({ resetDevices: false });
    await Promise.all([stopped, stopDevices(running), serial?.[Symbol.asyncDispose]()]);
  }

  private build(payload: Payload): Board {
    this.board = new Board(this.config, this.listener);
    this.board.load(payload);
    return this.board;
  }

  private start(board: Board): void {
    board.plug(this.running, this.serial);
    this.serial?.start();
    board.start();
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
