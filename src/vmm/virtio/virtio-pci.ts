import type { PciState } from '../../generated/snapshot.js';
import type { Access, BusDevice } from '../bus/bus.js';
import { copyOverlap, RegisterBlock } from '../bus/register-block.js';
import type { Cleanup } from '../cleanup.js';
import { checkSaved } from '../errors.js';
import { type ConfigSpace, PciCommand, PciStatus } from '../pci/config-space.js';
import { MemoryBar } from '../pci/memory-bar.js';
import { Msix } from '../pci/msix.js';
import type { PciFunction } from '../pci/pci-bus.js';
import { commonRegisters } from './common-registers.js';
import {
  addVirtioCapabilities,
  Bar,
  BELL_STRIDE,
  CommonConfig,
  VIRTIO_BAR_SIZE,
  VirtioCapability,
  virtioConfigSpace,
} from './pci-layout.js';
import { type QueueWires, VirtioDevice } from './virtio-device.js';
import type { VirtioHost, VirtioSlot, VirtioTransport } from './virtio-host.js';
import { InterruptCause, NO_VECTOR } from './virtio-state.js';

/**
 * A device on virtio-pci (virtio 1.2, section 4.1). With MSI-X on, bells and interrupts bypass the
 * monitor; with it off, interrupts are relayed to INTx.
 */
export class VirtioPci implements PciFunction, BusDevice, VirtioTransport {
  private readonly space: ConfigSpace;
  private readonly bar: MemoryBar;
  private readonly msix: Msix;
  readonly device: VirtioDevice;
  private readonly common: RegisterBlock<typeof CommonConfig.fields>;
  private readonly windowAt: number;

  constructor(
    private readonly slot: VirtioSlot,
    private readonly host: VirtioHost,
  ) {
    const { description } = slot.link;
    this.space = virtioConfigSpace(slot);
    this.msix = new Msix(this.space, host.interrupts, {
      vectors: description.queues.length + 1,
      tableOffset: Bar.table,
      pendingOffset: Bar.pending,
    });
    this.windowAt = addVirtioCapabilities(this.space, description);
    this.bar = new MemoryBar(host.mmio, VIRTIO_BAR_SIZE, this);
    this.bar.update(this.space);
    this.device = new VirtioDevice(slot, host, {
      trapAddress: () => (this.bar.address ?? slot.address) + Bar.notify,
      connect: (queue, connections) => this.connect(queue, connections),
      signalConfigChange: () => this.signalConfigChange(),
      updateLine: () => this.updateLine(),
    });
    this.common = this.commonConfig();
  }

  readConfig(offset: number, data: Uint8Array): Access {
    this.space.read(offset, data);
    const window = this.windowFor(offset);
    if (!window) return;
    const bytes = new Uint8Array(window.length);
    const done = Promise.resolve(this.read(0, window.offset, bytes));
    return done.then(() => copyOverlap(bytes, 0, data, 0));
  }

  writeConfig(offset: number, data: Uint8Array): Access {
    this.space.write(offset, data);
    const [moved, switched] = [this.bar.update(this.space), this.msix.update()];
    if (moved || switched) this.device.rewire();
    this.updateLine();
    const window = this.windowFor(offset);
    if (!window) return;
    return this.write(0, window.offset, this.space.bytes.slice(offset, offset + window.length));
  }

  read(_base: number, offset: number, data: Uint8Array): Access {
    data.fill(0);
    if (offset >= Bar.table) return this.msix.readTable(offset - Bar.table, data);
    if (offset >= Bar.notify) return;
    if (offset >= Bar.pending) return this.msix.readPending(offset - Bar.pending, data);
    if (offset >= Bar.device) return this.device.readConfig(offset - Bar.device, data);
    if (offset !== Bar.isr) return this.common.read(offset, data);
    data[0] = this.device.state.interruptStatus;
    this.device.acknowledge(data[0]);
  }

  write(_base: number, offset: number, data: Uint8Array): Access {
    if (offset >= Bar.table) return this.msix.writeTable(offset - Bar.table, data);
    if (offset >= Bar.notify) return this.device.ring((offset - Bar.notify) / BELL_STRIDE);
    if (offset >= Bar.pending) return;
    if (offset >= Bar.device) return this.device.writeConfig(offset - Bar.device, data);
    return this.common.write(offset, data);
  }

  savePci(): PciState {
    return { configSpace: this.space.bytes.slice(), ...this.msix.save() };
  }

  /** As the guest's own writes, so only the bits that it could have changed do. */
  restorePci(state: PciState | undefined): void {
    checkSaved(state?.configSpace.length === this.space.bytes.length, 'its PCI configuration');
    this.space.write(0, state.configSpace);
    this.bar.update(this.space);
    this.msix.update();
    this.msix.restore(state);
  }

  [Symbol.dispose](): void {
    this.bar[Symbol.dispose]();
    this.device[Symbol.dispose]();
  }

  private commonConfig(): RegisterBlock<typeof CommonConfig.fields> {
    const { device, msix } = this;
    // Section 4.1.5.1.2: a vector that cannot be used reads back as none.
    const usable = (vector: number): number => (msix.vector(vector) ? vector : NO_VECTOR);
    return new RegisterBlock(CommonConfig, {
      ...commonRegisters(device),
      status: {
        get: () => device.status,
        set(value) {
          if (value === 0) msix.clearPending();
          return device.setStatus(value);
        },
      },
      queueCount: { get: () => device.state.queues.length },
      queueNotifyOffset: { get: () => device.state.queueSelect },
      configVector: {
        get: () => device.state.configVector,
        set: (vector) => void (device.state.configVector = usable(vector)),
      },
      queueVector: {
        get: () => device.state.queues[device.state.queueSelect]?.vector ?? NO_VECTOR,
        set(vector) {
          const queue = device.state.queues[device.state.queueSelect];
          if (!queue || queue.vector === usable(vector)) return;
          queue.vector = usable(vector);
          device.rewire();
        },
      },
    });
  }

  /** The part of BAR 0 that a configuration access at `at` stands for, if it is the window's. */
  private windowFor(at: number): { offset: number; length: number } | undefined {
    if (at !== this.windowAt + VirtioCapability.offsets.extra) return undefined;
    const { bar, offset, length } = VirtioCapability.read(this.space.bytes, this.windowAt);
    const valid = bar === 0 && [1, 2, 4].includes(length) && offset + length <= VIRTIO_BAR_SIZE;
    return valid ? { offset, length } : undefined;
  }

  private connect({ index, bell, interrupt }: QueueWires, connections: Cleanup): void {
    const { address } = this.bar;
    if (address !== undefined) {
      connections.use(this.host.trapWrites(address + Bar.notify + index * BELL_STRIDE, bell.fd));
    }
    if (this.msix.enabled) {
      connections.use(this.msix.vector(this.device.state.queues[index]!.vector)?.attach(interrupt));
    } else {
      connections.use(interrupt.listen(() => this.device.raise(InterruptCause.Queue)));
    }
  }

  private signalConfigChange(): void {
    // Section 4.1.4.5.1: the status bit is set even with MSI-X on.
    this.device.raise(InterruptCause.Config);
    this.msix.vector(this.device.state.configVector)?.trigger();
  }

  private updateLine(): void {
    const pending = this.device.state.interruptStatus !== 0 && !this.msix.enabled;
    this.space.setStatus(PciStatus.Interrupt, pending);
    if (pending && !(this.space.header.command & PciCommand.IntxDisable)) {
      this.slot.interrupt.assert();
    } else {
      this.slot.interrupt.clear();
    }
  }
}
