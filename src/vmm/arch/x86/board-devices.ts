import type { EventDevice } from '../../acpi/event-device.js';
import { Socket } from '../../acpi/event-registers.js';
import { Cleanup } from '../../cleanup.js';
import type { DeviceSpec } from '../../config/device-table.js';
import { forEachDevice, type RunningDevice } from '../../device-set.js';
import { SharedLine } from '../../interrupts/shared-line.js';
import type { MachineListener } from '../../machine.js';
import type { BoardMemory } from '../../memory/board-memory.js';
import { PciBus } from '../../pci/pci-bus.js';
import type { VirtioHost, VirtioTransport } from '../../virtio/virtio-host.js';
import { VirtioMmio } from '../../virtio/virtio-mmio.js';
import { VirtioPci } from '../../virtio/virtio-pci.js';
import * as layout from './layout.js';

/** What the devices are plugged into. */
export interface Backplane extends Omit<VirtioHost, 'report' | 'regions'> {
  readonly transport: 'Pci' | 'Mmio';
  readonly memory: BoardMemory;
  readonly events: EventDevice;
  readonly report: MachineListener['report'];
  /** The guest has let go of a device, which no longer touches its memory. */
  ejected(device: RunningDevice): void;
}

/** A device on the board. */
export interface PluggedDevice extends RunningDevice {
  readonly transport: VirtioTransport;
}

/** The virtio devices of one boot, on their bus. Their processes are someone else's. */
export class BoardDevices implements Disposable {
  readonly pci = new PciBus();
  private readonly plugged = new Map<PluggedDevice, Cleanup>();
  /** By slot, those whose devices are not plugged yet. */
  private readonly windows = new Map<number, Disposable>();
  private readonly lines: ReadonlyMap<number, SharedLine>;

  constructor(private readonly board: Backplane) {
    const { interrupts } = board;
    this.lines = new Map(layout.DEVICE_LINES.map((n) => [n, new SharedLine(interrupts, n)]));
  }

  /** In the order in which they came. */
  get all(): PluggedDevice[] {
    return [...this.plugged.keys()];
  }

  /** `plug` does this, unless the window had to be filled before the device's process was there. */
  mapWindow({ slot, window }: DeviceSpec): void {
    if (!window || this.windows.has(slot)) return;
    this.windows.set(slot, this.board.memory.mapWindow(window));
  }

  /** `late` is for a guest that has booted. If this throws, nothing has changed. */
  plug(device: RunningDevice, late: boolean): void {
    const { id, slot } = device;
    const { events } = this.board;
    const undo = new Cleanup();
    const transport = undo.guard(() => {
      this.mapWindow(device);
      undo.use(this.windows.get(slot));
      this.windows.delete(slot);
      return this.connect(device, late, undo);
    });
    const plugged = { ...device, transport };
    this.plugged.set(plugged, undo);
    const eject = async (): Promise<void> => {
      this.pci.unplug(slot);
      await transport.device.reset();
      undo[Symbol.dispose]();
      if (this.plugged.delete(plugged)) this.board.ejected(device);
    };
    events.fill(Socket.Pci + slot, { id, eject });
  }

  each<T>(work: (device: PluggedDevice, index: number) => Promise<T>): Promise<T[]> {
    return forEachDevice(this.all, work);
  }

  [Symbol.dispose](): void {
    for (const undo of [...this.plugged.values(), ...this.windows.values()]) undo[Symbol.dispose]();
    this.plugged.clear();
  }

  private connect(device: RunningDevice, late: boolean, undo: Cleanup): VirtioTransport {
    const { board, pci } = this;
    const { id, link, slot } = device;
    const host: VirtioHost = {
      ...board,
      regions: board.memory.ram.regions,
      report: (event) => board.report('virtio-device', event, { id }),
    };
    const [address, line] = [layout.addressOfSlot(slot, board.transport), layout.lineOfSlot(slot)];
    const interrupt = this.lines.get(line)!.connect();
    const place = { id, link, address, late, line, interrupt };
    if (board.transport === 'Mmio') return undo.use(new VirtioMmio(place, host));
    const transport = undo.use(new VirtioPci(place, host));
    pci.plug(slot, transport);
    return transport;
  }
}
