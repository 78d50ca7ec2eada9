import { UsageError } from '../base/errors.js';
import { acquirePatiently } from '../component/supervise/handover.js';
import { removeEntry } from './config/device-lists.js';
import type { DeviceSpec } from './config/device-table.js';
import type { VmConfig } from './config/schema.js';
import { forEachDevice, type RunningDevice, startDevices, stopDevices } from './device-set.js';
import { CommandError } from './errors.js';
import type { MachineListener } from './machine.js';
import { bdfOf, PCI_SLOTS } from './pci/pci-bus.js';

/** A machine's device processes, as they come and go. Each keeps its slot for as long as it stays. */
export class DeviceRoster implements AsyncDisposable {
  /** The IDs of those that the guest has been asked to eject. */
  readonly leaving = new Set<string>();
  /** The IDs of those whose listening sockets another monitor has taken over. */
  readonly heirs = new Set<string>();
  private running: readonly RunningDevice[] = [];
  /** Whether the devices' locks may be another monitor's. */
  private released = false;
  private departures: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly config: VmConfig,
    private readonly listener: MachineListener,
  ) {}

  get all(): readonly RunningDevice[] {
    return this.running;
  }

  /** If one fails, none of them is left running. */
  async start(specs: readonly DeviceSpec[]): Promise<void> {
    this.released = specs.some(({ standby }) => standby);
    this.running = await startDevices(specs, this.listener);
  }

  /** Starts one more, and has it plugged. If either fails, it is not left running. */
  async add(
    spec: DeviceSpec,
    slot: number | undefined,
    plug: (device: RunningDevice) => void,
  ): Promise<RunningDevice> {
    // One that was just ejected may still hold what this one needs.
    await this.departures;
    const started = await startDevices([{ ...spec, slot: this.claim(slot) }], this.listener);
    try {
      started.forEach(plug);
    } catch (error) {
      await stopDevices(started);
      throw error;
    }
    this.running = [...this.running, ...started];
    return started[0]!;
  }

  /** Has paused devices let go of their locks. With `durable`, their writes reach storage first. */
  async release(durable: boolean, devices = this.running): Promise<void> {
    this.released = true;
    await forEachDevice(devices, async ({ link }) => link.release?.(durable));
  }

  /** Has some paused devices write out all that they hold, as they would for a successor. */
  async flush(chosen: (device: RunningDevice) => boolean): Promise<void> {
    if (this.released) return;
    await this.release(true, this.running.filter(chosen)).finally(() => this.acquire());
  }

  /** Takes the locks back, or over. A process that has just been killed may hold one a little longer. */
  async acquire(): Promise<void> {
    if (!this.released) return;
    await forEachDevice(this.running, ({ link }) => acquirePatiently(link));
    this.released = false;
    this.heirs.clear();
    for (const { link } of this.running) link.own?.();
  }

  /** Ends a device that is off the board, and takes it out of the config. */
  retire(device: RunningDevice): void {
    const { id, slot } = device;
    this.running = this.running.filter((each) => each !== device);
    this.leaving.delete(id);
    removeEntry(this.config, id);
    const gone = this.stop([device]).then(() =>
      this.listener.report('vm', 'device-removed', { id, bdf: bdfOf(slot) }),
    );
    this.departures = Promise.all([this.departures, gone]).then(() => undefined);
  }

  /** The guest is over, and with it the wait for its ejections. */
  finishRemovals(): Promise<unknown> {
    for (const device of this.running) if (this.leaving.has(device.id)) this.retire(device);
    return this.departures;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const [departures, staying] = [this.finishRemovals(), this.running];
    this.running = [];
    await Promise.all([departures, this.stop(staying)]);
  }

  /** Released devices may share the guest's memory with another monitor's, and must not touch it. */
  private stop(devices: readonly RunningDevice[]): Promise<void> {
    const ending = ({ id, link }: RunningDevice): AsyncDisposable => ({
      [Symbol.asyncDispose]: () =>
        (this.released ? link.abandon?.({ leaveFiles: this.heirs.has(id) }) : undefined) ??
        link[Symbol.asyncDispose](),
    });
    return stopDevices(devices.map((device) => ({ link: ending(device) })));
  }

  private claim(wanted: number | undefined): number {
    const holder = (slot: number): string | undefined =>
      this.running.find((device) => device.slot === slot)?.id;
    let slot = wanted ?? 1;
    while (wanted === undefined && holder(slot)) slot++;
    if (slot >= PCI_SLOTS) throw new UsageError('every PCI slot is taken: remove a device');
    if (!holder(slot)) return slot;
    const message = `${holder(slot)!} has the pci_device_id ${slot}: choose another, or give none`;
    throw new CommandError('DUPLICATE_ID', message);
  }
}
