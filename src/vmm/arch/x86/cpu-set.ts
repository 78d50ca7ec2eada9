import type { EventDevice } from '../../acpi/event-device.js';
import { Notice, Socket } from '../../acpi/event-registers.js';
import { CommandError } from '../../errors.js';
import type { Vcpu } from '../../kvm/vcpu.js';

/**
 * A machine's vCPUs. KVM cannot destroy one, so one that is ejected is parked, and comes back if it
 * is plugged again.
 */
export class CpuSet implements Disposable {
  private readonly made = new Map<number, Vcpu>();
  private readonly plugged = new Set<number>();
  private running = false;

  constructor(
    private readonly events: EventDevice,
    private readonly make: (id: number) => Vcpu,
  ) {}

  /** The parked ones too. */
  get all(): Vcpu[] {
    return [...this.made.values()].sort((a, b) => a.id - b.id);
  }

  /** The ones that the guest has. */
  get present(): Vcpu[] {
    return this.all.filter(({ id }) => this.plugged.has(id));
  }

  /** Plugs one in, without telling the guest. */
  add(id: number): Vcpu {
    const vcpu = this.obtain(id);
    const eject = (): void => {
      this.plugged.delete(id);
      // Not awaited: the vCPU that ejects it may be itself.
      void vcpu.pause();
    };
    this.plugged.add(id);
    this.events.fill(Socket.Cpu + id, { id: `cpu${id}`, eject });
    if (this.running) vcpu.run();
    return vcpu;
  }

  /** Makes the vCPUs that `count` needs, and gives the step that tells the guest. */
  plan(count: number): () => Promise<void> {
    const leaving = this.present.find(({ id }) => this.events.isLeaving(Socket.Cpu + id));
    if (leaving) {
      const message = `the guest has not yet given up vCPU ${leaving.id}: try again later`;
      throw new CommandError('REMOVAL_PENDING', message);
    }
    const wanted = Array.from({ length: count }, (_, id) => this.obtain(id));
    return async () => {
      for (const vcpu of wanted.filter(({ id }) => !this.plugged.has(id))) {
        // One that was only just ejected may still be on its way out.
        await vcpu.pause();
        // A guest that has stopped meanwhile has no vCPUs, and gets none.
        if (!this.made.has(vcpu.id)) return;
        this.add(vcpu.id);
        this.events.notify(Socket.Cpu + vcpu.id, Notice.DeviceCheck);
      }
      const spare = this.present.filter(({ id }) => id >= count);
      for (const { id } of spare.reverse()) this.events.askToEject(Socket.Cpu + id);
    };
  }

  run(): void {
    this.running = true;
    for (const vcpu of this.present) vcpu.run();
  }

  async pause(): Promise<void> {
    this.running = false;
    await Promise.all(this.all.map((vcpu) => vcpu.pause()));
  }

  /** Stops them at once, for good. */
  [Symbol.dispose](): void {
    this.running = false;
    for (const vcpu of this.all) vcpu[Symbol.dispose]();
    this.made.clear();
  }

  private obtain(id: number): Vcpu {
    return this.made.get(id) ?? this.made.set(id, this.make(id)).get(id)!;
  }
}
