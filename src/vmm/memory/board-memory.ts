import { UsageError } from '../../base/errors.js';
import { formatSize, hex } from '../../base/size.js';
import { releaseMemory } from '../../device/host/release-memory.js';
import type { BusRange } from '../bus/bus.js';
import { Cleanup } from '../cleanup.js';
import type { DeviceWindow } from '../config/memory-devices.js';
import type { KvmVm } from '../kvm/kvm-vm.js';
import { mapFile } from './file-window.js';
import { GuestRam } from './guest-ram.js';
import { FileArea, type MemoryArea } from './memory-area.js';

/** Where a guest's RAM is. */
export interface MemoryShape {
  /** What the guest can reach from the start. */
  readonly fixed: readonly BusRange[];
  /** The window for memory modules, which the guest can reach only where one is plugged. */
  readonly modular: BusRange | undefined;
  readonly addressBits: number;
  /** Another monitor's RAM, to carry on with. */
  readonly sharedFd?: number | undefined;
}

/**
 * All the memory of one boot, and which of it the guest can reach. RAM includes every hot-plug
 * window from the start, so a device never has to be told of more.
 */
export class BoardMemory implements Disposable {
  readonly ram: GuestRam;
  readonly ramAreas: readonly MemoryArea[];
  /** The windows whose contents are in no file that lasts. */
  private readonly volatile = new Set<MemoryArea>();

  constructor(
    private readonly vm: KvmVm,
    readonly shape: MemoryShape,
  ) {
    const ranges = [...shape.fixed, ...(shape.modular ? [shape.modular] : [])];
    this.checkAddressable(ranges);
    const cleanup = new Cleanup();
    this.ram = cleanup.use(new GuestRam(ranges, shape.sharedFd));
    this.ramAreas = this.ram.regions.map((region) => new FileArea(region));
    cleanup.guard(() => shape.fixed.forEach((range) => this.expose(range)));
  }

  /** All that has to go with the guest when it is saved or moved. */
  get areas(): MemoryArea[] {
    return [...this.ramAreas, ...this.volatile];
  }

  /** Lets the guest reach a module. Disposing gives its pages back to the host. */
  plugModule(range: BusRange): AsyncDisposable {
    const slot = this.expose(range);
    return {
      [Symbol.asyncDispose]: () => {
        slot[Symbol.dispose]();
        return releaseMemory(this.ram.memory, range.base, range.size);
      },
    };
  }

  /** Maps a device's file into the guest, until the result is disposed. */
  mapWindow(window: DeviceWindow): Disposable {
    const { base, size } = window;
    this.checkAddressable([window]);
    const undo = new Cleanup();
    const { hostAddress, area } = undo.guard(() => mapFile(window, undo));
    if (area) {
      this.volatile.add(area);
      undo.defer(() => this.volatile.delete(area));
    }
    undo.guard(() => undo.use(this.vm.addMemory({ guestAddress: base, size, hostAddress })));
    return undo;
  }

  [Symbol.dispose](): void {
    this.ram[Symbol.dispose]();
  }

  private expose({ base, size }: BusRange): Disposable {
    const region = this.ram.memory.regions.findLast(({ guestAddress }) => guestAddress <= base)!;
    const hostAddress = region.hostAddress + base - region.guestAddress;
    return this.vm.addMemory({ guestAddress: base, size, hostAddress });
  }

  private checkAddressable(ranges: readonly BusRange[]): void {
    const bits = this.shape.addressBits;
    const end = Math.max(...ranges.map(({ base, size }) => base + size));
    if (end <= 2 ** bits) return;
    const total = formatSize(ranges.reduce((sum, { size }) => sum + size, 0));
    const cause = `${total} of memory does not fit in ${bits} address bits, as it ends at ${hex(end)}`;
    throw new UsageError(`${cause}: give less, or raise max_phys_bits if the host has more`);
  }
}
