import { closeSync } from 'node:fs';
import type { ControlLoop } from '../../vmm/control/control-loop.js';

/** Descriptors that clients have sent. Each stays open while a device of the VM's config has it. */
export class PassedFiles {
  private readonly held = new Set<number>();

  constructor(private readonly loop: ControlLoop) {
    loop.events.subscribe(({ event }) => {
      // The config changes in the same turn as the event, but not always before it.
      if (event === 'deleted' || event === 'device-removed') setImmediate(() => this.settle());
    });
  }

  /** Call after a command, with what came with it. Closes all that is of no use. */
  settle(fds: readonly number[] = []): void {
    for (const fd of fds) this.held.add(fd);
    const used = this.loop.config?.net?.flatMap((net) => net.fds ?? []) ?? [];
    for (const fd of this.held) {
      if (used.includes(fd)) continue;
      this.held.delete(fd);
      closeSync(fd);
    }
  }
}
