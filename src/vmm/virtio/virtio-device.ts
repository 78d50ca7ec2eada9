import { messageOf } from '../../base/errors.js';
import { Logger } from '../../base/log.js';
import { SerialExecutor } from '../../base/serial-executor.js';
import type { DeviceDescription, SavedDevice } from '../../device/device-types.js';
import type { VirtioRegisters } from '../../generated/snapshot.js';
import { EventFd } from '../../sys/event-fd.js';
import type {
  Activation,
  DeviceLink,
  LinkedQueue,
  LinkEvent,
} from '../../transport/device-link.js';
import type { Access } from '../bus/bus.js';
import { Cleanup } from '../cleanup.js';
import { ConfigAccess } from './config-access.js';
import type { VirtioHost, VirtioSlot } from './virtio-host.js';
import {
  acceptsFeatures,
  checkVirtioState,
  DeviceStatus,
  featuresOf,
  initialVirtioState,
  type VirtioState,
} from './virtio-state.js';

/** A running queue's two eventfds. */
export interface QueueWires {
  readonly index: number;
  readonly bell: EventFd;
  readonly interrupt: EventFd;
}

/** What differs between virtio-pci and virtio-mmio. */
export interface Wiring {
  trapAddress(): number;
  /** Joins a queue to the guest, in the way that suits the transport's present settings. */
  connect(queue: QueueWires, connections: Cleanup): void;
  signalConfigChange(): void;
  /** Makes the interrupt line follow `state.interruptStatus`. */
  updateLine(): void;
}

function joinAddress(low: number, high: number): number {
  const address = high * 2 ** 32 + low;
  if (!Number.isSafeInteger(address)) throw new RangeError('a ring is at an address past 2^53');
  return address;
}

/**
 * The half of a virtio device that both transports share: it follows the driver's negotiation, and
 * hands the queues to the device's process. No request passes through it.
 */
export class VirtioDevice implements Disposable {
  state: VirtioState;
  readonly description: DeviceDescription;
  private readonly link: DeviceLink;
  private readonly log: Logger;
  private readonly config: ConfigAccess;
  /** Several vCPUs can be at the registers at once; the device gets their calls in order. */
  private readonly calls = new SerialExecutor();
  private readonly connections = new Cleanup();
  private readonly subscription: Disposable;
  private wires: QueueWires[] | undefined;
  /** Whether the device's process has anything to forget at a reset. */
  private touched = false;
  private disposed = false;
  /** The status from before each reset that is still under way. */
  private readonly resetting: number[] = [];

  constructor(
    slot: VirtioSlot,
    private readonly host: VirtioHost,
    private readonly wiring: Wiring,
  ) {
    this.link = slot.link;
    this.description = slot.link.description;
    this.state = initialVirtioState(this.description);
    this.log = new Logger(`belltrap: ${slot.id}`);
    this.config = new ConfigAccess(this.link);
    this.subscription = this.link.onEvent((event) => this.onEvent(event));
  }

  /** It reads as 0 only once a reset is done, for any vCPU (section 2.4.1). */
  get status(): number {
    return this.resetting[0] ?? this.state.status;
  }

  /** A write to the status register (section 3.1.1). Only a reset makes the vCPU wait. */
  setStatus(value: number): Access {
    if (value === 0) return this.reset();
    const { state } = this;
    // A driver cannot clear a bit, nor set the one that is the device's.
    let added = value & ~state.status & ~DeviceStatus.NeedsReset & 0xff;
    if (!acceptsFeatures(state, this.description)) added &= ~DeviceStatus.FeaturesOk;
    state.status |= added;
    if (!(added & DeviceStatus.DriverOk)) return;
    try {
      this.activate();
    } catch (error) {
      this.fail(messageOf(error));
    }
  }

  /** For a bell that reached the monitor rather than its trap. */
  ring(index: number): void {
    this.wires?.find((each) => each.index === index)?.bell.signal();
  }

  /** Connects the running queues afresh, after a change of address or of interrupt settings. */
  rewire(): void {
    this.connections[Symbol.dispose]();
    for (const queue of this.wires ?? []) this.wiring.connect(queue, this.connections);
  }

  /** Sets a bit of the interrupt status register, and so raises the line. */
  raise(cause: number): void {
    this.state.interruptStatus |= cause;
    this.wiring.updateLine();
  }

  acknowledge(causes: number): void {
    this.state.interruptStatus &= ~causes;
    this.wiring.updateLine();
  }

  readConfig(offset: number, data: Uint8Array): Promise<void> {
    return this.call('config read', () => this.config.read(offset, data, !!this.wires));
  }

  writeConfig(offset: number, data: Uint8Array): Promise<void> {
    this.touched = true;
    return this.call('config write', () => this.config.write(offset, data));
  }

  /** Once this resolves, its requests are finished and it takes no more. */
  pause(): Promise<void> {
    return this.calls.run(async () => {
      try {
        if (this.wires) await this.link.pause();
      } catch (error) {
        // One that has stopped for good is no reason to keep the guest running.
        if (!this.broken) throw error;
      }
    });
  }

  /** A device that cannot go on asks the driver for a reset. */
  resume(): Promise<void> {
    return this.calls.run(async () => {
      if (!this.wires) return;
      await this.link.resume().catch((error: unknown) => this.fail(messageOf(error)));
    });
  }

  /** Its process's state, while paused. */
  saveProcess(): Promise<SavedDevice> {
    return this.calls.run(() => this.link.saveState());
  }

  /** Takes up a saved state, paused. */
  async restore(registers: VirtioRegisters | undefined, saved: SavedDevice): Promise<void> {
    const state = (this.state = checkVirtioState(registers, this.description));
    this.touched = true;
    this.wiring.updateLine();
    const active = (state.status & DeviceStatus.DriverOk) !== 0 && !this.broken;
    // A driver can take a queue back without telling the device's process.
    const queues = saved.queues.filter(({ index }) => active && state.queues[index]?.ready);
    if (!active) return this.calls.run(() => this.link.restoreState({ ...saved, queues }));
    const activation = { ...this.wire(), saved: { ...saved, queues } };
    await this.calls.run(() => this.link.activate(activation));
    // A signal that was on its way is in no state. One too many does no harm.
    for (const { bell, interrupt } of this.wires ?? []) {
      bell.signal();
      interrupt.signal();
    }
  }

  /** Cuts the device off from the guest. Its process is the caller's, to `reset` first or to end. */
  [Symbol.dispose](): void {
    this.subscription[Symbol.dispose]();
    this.disposed = true;
    this.touched = false;
    void this.reset();
  }

  private get broken(): boolean {
    return (this.state.status & DeviceStatus.NeedsReset) !== 0;
  }

  /** Joins the queues to the guest, and gives what the device's process needs to serve them. */
  private wire(): Activation {
    const { state } = this;
    if (!(state.status & DeviceStatus.FeaturesOk)) {
      throw new Error('the driver became ready before its features were accepted');
    }
    const wires: QueueWires[] = (this.wires = []);
    const queues: LinkedQueue[] = [];
    for (const [index, queue] of state.queues.entries()) {
      if (!queue.ready) continue;
      const [bell, interrupt] = [new EventFd(), new EventFd()];
      wires.push({ index, bell, interrupt });
      queues.push({
        index,
        size: queue.size,
        descriptorTable: joinAddress(queue.descriptorLow, queue.descriptorHigh),
        availableRing: joinAddress(queue.availableLow, queue.availableHigh),
        usedRing: joinAddress(queue.usedLow, queue.usedHigh),
        bellFd: bell.fd,
        interruptFd: interrupt.fd,
      });
    }
    this.rewire();
    this.touched = true;
    const [regions, trapAddress] = [this.host.regions, this.wiring.trapAddress()];
    return { features: featuresOf(state), regions, trapAddress, queues };
  }

  private activate(): void {
    const [{ state }, activation] = [this, this.wire()];
    // The guest runs on meanwhile: a bell that it rings waits in its eventfd.
    void this.calls.run(async () => {
      // After a reset, the memory's descriptor may be closed, or another file's by now.
      if (this.state !== state) return;
      try {
        await this.link.activate(activation);
        this.host.report('activated');
      } catch (error) {
        if (this.state === state) this.fail(messageOf(error));
      }
    });
  }

  /** Once this resolves, the device no longer touches guest memory. */
  reset(): Promise<void> {
    const { wires, touched } = this;
    this.resetting.push(this.state.status);
    this.wires = undefined;
    this.touched = false;
    this.state = initialVirtioState(this.description);
    this.rewire();
    this.wiring.updateLine();
    return this.call('reset', async () => {
      try {
        if (touched) await this.link.reset();
      } finally {
        this.resetting.shift();
        this.config.invalidate();
        for (const { bell, interrupt } of wires ?? []) {
          bell[Symbol.dispose]();
          interrupt[Symbol.dispose]();
        }
      }
      if (wires && touched) this.host.report('reset');
    });
  }

  /** Whatever becomes of a call, the guest goes on: the link gives each a deadline. */
  private call(name: string, work: () => Promise<void>): Promise<void> {
    return this.calls.run(work).catch((error: unknown) => {
      if (!this.disposed) this.log.warnOnce(name, `${name} failed: ${messageOf(error)}`);
    });
  }

  private onEvent(event: LinkEvent): void {
    if (event.type === 'config-changed') this.configChanged();
    // The device's process has logged a fault already.
    else if (event.type === 'fault') this.needsReset();
    else if (event.type === 'disconnected') this.fail(event.reason);
  }

  private configChanged(): void {
    this.config.invalidate();
    this.state.configGeneration = (this.state.configGeneration + 1) >>> 0;
    if (this.state.status & DeviceStatus.DriverOk) this.wiring.signalConfigChange();
  }

  private fail(reason: string): void {
    this.log.warnOnce('failed', `the device has stopped: ${reason}`);
    this.needsReset();
  }

  /** Section 2.1.2: the driver learns of it by a config-change interrupt. */
  private needsReset(): void {
    // The next reset must reach the link, which may then give the device another chance.
    this.touched = true;
    // A driver that has just written 0 waits until it reads 0.
    if (this.state.status === 0) return;
    this.state.status |= DeviceStatus.NeedsReset;
    this.configChanged();
  }
}
