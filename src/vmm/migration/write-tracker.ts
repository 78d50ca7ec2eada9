import { closeSync } from 'node:fs';
import { alignUp } from '../../base/size.js';
import { PAGE_SIZE } from '../../memory/memory-region.js';
import { Mapping } from '../../sys/mapping.js';
import { createMemfd } from '../../sys/memfd.js';
import type { Board } from '../arch/x86/board.js';
import { Cleanup } from '../cleanup.js';
import type { RunningDevice } from '../device-set.js';
import type { PageSet } from '../snapshot/page-set.js';

/**
 * Notes the pages that are written. KVM sees only the vCPUs' writes: a device writes through a
 * mapping of its own, and so marks its pages itself, in a file that all devices share.
 */
export class WriteTracker implements AsyncDisposable {
  private readonly cleanup = new Cleanup();
  private devices: readonly RunningDevice[] = [];
  private log = new Int32Array();

  constructor(private readonly board: Board) {}

  /** With `shared`, the RAM stays where it is, and devices can reach nothing else. */
  async start(shared: boolean): Promise<void> {
    const { board, cleanup } = this;
    if (shared && board.memory.areas.length === board.memory.ramAreas.length) return;
    cleanup.defer(() => board.vm.logWrites(false));
    board.vm.logWrites(true);
    if (shared) return;
    const top = Math.max(...board.memory.ramAreas.map(({ base, size }) => base + size));
    const size = alignUp(top / PAGE_SIZE / 8, PAGE_SIZE);
    const fd = createMemfd('dirty-log', size);
    cleanup.defer(() => closeSync(fd));
    this.log = new Int32Array(cleanup.use(Mapping.shared(fd, 0, size)).buffer());
    this.devices = board.devices.all;
    await board.devices.each(({ link }) => link.setDirtyLog({ fd, size }));
  }

  /** Adds the pages that have been written since the last call. Copy them only afterwards. */
  collect(into: PageSet): void {
    const { board, log } = this;
    board.ended.signal.throwIfAborted();
    for (const { base, bits } of board.vm.takeWrites()) into.add(base, bits);
    const taken = log.map((word, i) => word && Atomics.exchange(log, i, 0));
    into.add(0, new Uint8Array(taken.buffer));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    // Some may be gone: ejected, or with the machine.
    await Promise.allSettled(this.devices.map(({ link }) => link.setDirtyLog(undefined)));
    this.cleanup[Symbol.dispose]();
  }
}
