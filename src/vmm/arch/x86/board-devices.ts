import { BelltrapError, codeOf, messageOf } from '../../../base/errors.js';
import type { EventDevice } from '../../acpi/event-device.js';
import { Notice, Socket } from '../../acpi/event-registers.js';
import { Cleanup } from '../../cleanup.js';
import type { RunningDevice } from '../../device-set.js';
import { SharedLine } from '../../interrupts/shared-line.js';
import type { MachineListener } from '../../machine.js';
import type { BoardMemory } from '../../memory/board-memory.js';
import { PciBus } from '../../pci/pci-bus.js';
import { settleAll } from '../../settle-all.js';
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
  private readonly lines: ReadonlyMap<number, SharedLine>;

  constructor(private readonly board: Backplane) {
    const { interrupts } = board;
    this.lines = new Map(layout.DEVICE_LINES.map((n) => [n, new SharedLine(interrupts, n)]));
  }

  /** If this throws, nothing has changed. */
  plug(device: RunningDevice, { hotPlugged = false } = {}): void {
    const { id, slot, window } = device;
    const { memory, events } = this.board;
    const undo = new Cleanup();
    const transport = undo.guard(() => {
      undo.use(window && memory.mapWindow(window));
      return this.connect(device, hotPlugged, undo);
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
    if (hotPlugged) events.notify(Socket.Pci + slot, Notice.DeviceCheck);
  }

  /** Does something to all at once. An error comes only when all are done, and names its device. */
  each<T>(work: (device: PluggedDevice) => Promise<T>): Promise<T[]> {
    const named = async (device: PluggedDevice): Promise<T> => {
      try {
        return await work(device);
      } catch (cause) {
        const message = `${device.id}: ${messageOf(cause)}`;
        throw new BelltrapError(codeOf(cause) ?? 'DEVICE_FAILED', message, { cause });
      }
    };
    return settleAll([...this.plugged.keys()].map(named));
  }

  [Symbol.dispose](): void {
    for (const undo of this.plugged.values()) undo[Symbol.dispose]();
    this.plugged.clear();
  }

  private connect(device: RunningDevice, hotPlugged: boolean, undo: Cleanup): VirtioTransport {
    const { board, pci } = this;
    const { id, link, slot } = device;
    const host: VirtioHost = {
      ...board,
      regions: board.memory.ram.regions,
      report: (event) => board.report('virtio-device', event, { id }),
    };
    const [address, line] = [layout.addressOfSlot(slot, board.transport), layout.lineOfSlot(slot)];
    const interrupt = this.lines.get(line)!.connect();
    const place = { id, link, address, hotPlugged, line, interrupt };
    if (board.transport === 'Mmio') return undo.use(new VirtioMmio(place, host));
    const transport = undo.use(new VirtioPci(place, host));
    pci.plug(slot, transport);
    return transport;
  }
}
