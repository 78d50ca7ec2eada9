import { UsageError } from '../../base/errors.js';
import { formatSize } from '../../base/size.js';
import type { EventDevice } from '../acpi/event-device.js';
import { MEMORY_SOCKETS, Notice, Socket } from '../acpi/event-registers.js';
import type { BusRange } from '../bus/bus.js';
import { CommandError } from '../errors.js';

/** A range of the window, and which memory socket it is in. */
export interface MemoryModule extends BusRange {
  readonly index: number;
}

/** The memory that ACPI plugs into a window. Each increase is a module, which can leave only whole. */
export class MemoryModules {
  private modules: MemoryModule[] = [];

  /** `back` gives the guest a range of the window, until the result is disposed. */
  constructor(
    private readonly window: BusRange,
    private readonly events: EventDevice,
    private readonly back: (range: BusRange) => AsyncDisposable,
  ) {}

  /** In order of address. */
  get all(): readonly MemoryModule[] {
    return this.modules;
  }

  get bytes(): number {
    return this.modules.reduce((sum, { size }) => sum + size, 0);
  }

  /** Plugs one in, without telling the guest. */
  add(module: MemoryModule): void {
    const backing = this.back(module);
    const eject = async (): Promise<void> => {
      // Its addresses are not free until its pages are.
      await backing[Symbol.asyncDispose]();
      this.modules = this.modules.filter((each) => each !== module);
    };
    this.modules = [...this.modules, module].sort((a, b) => a.base - b.base);
    const { index } = module;
    this.events.fill(Socket.Memory + index, { id: `memory${index}`, range: module, eject });
  }

  /** Checks a new total, and gives the step that tells the guest. */
  plan(bytes: number): () => void {
    const { events } = this;
    if (this.modules.some(({ index }) => events.isLeaving(Socket.Memory + index))) {
      const message = 'the guest has not yet given up the memory it was asked for: try again later';
      throw new CommandError('REMOVAL_PENDING', message);
    }
    const [coming, going] = [this.fitting(bytes - this.bytes), this.within(this.bytes - bytes)];
    return () => {
      for (const module of coming) {
        this.add(module);
        events.notify(Socket.Memory + module.index, Notice.DeviceCheck);
      }
      for (const { index } of going) events.askToEject(Socket.Memory + index);
    };
  }

  /** New modules of `bytes` in all, in the lowest gaps. */
  private fitting(bytes: number): MemoryModule[] {
    const { window, modules } = this;
    const free = Array.from({ length: MEMORY_SOCKETS }, (_, index) => index).filter(
      (index) => !modules.some((module) => module.index === index),
    );
    const found: MemoryModule[] = [];
    let [base, left] = [window.base, bytes];
    for (const next of [...modules, { base: window.base + window.size, size: 0 }]) {
      const size = Math.min(next.base - base, left);
      if (size > 0) {
        const index = free.shift();
        if (index === undefined) {
          const cause = `there is no socket left for ${formatSize(bytes)} more memory`;
          throw new UsageError(`${cause}: a reboot joins the ${MEMORY_SOCKETS} modules into one`);
        }
        found.push({ index, base, size });
        left -= size;
      }
      base = next.base + next.size;
    }
    return found;
  }

  /** The highest modules that together have at most `bytes`. */
  private within(bytes: number): MemoryModule[] {
    let left = bytes;
    return this.modules.toReversed().filter(({ size }) => size <= left && (left -= size) >= 0);
  }
}
