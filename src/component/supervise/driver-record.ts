import { closeSync, readSync, writeSync } from 'node:fs';
import type { DeviceDescription } from '../../device/device-types.js';
import { inflightSize } from '../../queue/inflight-region.js';
import { duplicate } from '../../sys/fd.js';
import { createMemfd } from '../../sys/memfd.js';
import { ConfigWrites } from '../../transport/config-writes.js';
import type { Activation, DeviceLink, SharedRegion } from '../../transport/device-link.js';
import { readUsedIndex } from '../../transport/used-index.js';

type DirtyLog = NonNullable<Parameters<DeviceLink['setDirtyLog']>[0]>;

/** All that a device has been told and would have to be told again, and its in-flight region. */
export class DriverRecord implements Disposable {
  paused = false;
  released = false;
  /** From `activate` to `reset`. */
  private activation: Activation | undefined;
  private dirtyLog: DirtyLog | undefined;
  private readonly configWrites = new ConfigWrites();

  constructor(private readonly queues: DeviceDescription['queues']) {}

  get running(): boolean {
    return this.activation !== undefined;
  }

  /** The same, with a new in-flight region, which is the caller's until it is given to `activated`. */
  tracked(activation = this.activation!): Activation & { readonly inflightFd: number } {
    return { ...activation, inflightFd: createMemfd('in-flight', inflightSize(this.queues)) };
  }

  /** Fills a region from `tracked` with what the present one holds. Its writer must be paused. */
  copyInflightTo(fd: number): void {
    const bytes = Buffer.alloc(inflightSize(this.queues));
    readSync(this.activation!.inflightFd!, bytes, { position: 0 });
    writeSync(fd, bytes, 0, bytes.length, 0);
  }

  activated(activation: Activation | undefined): void {
    if (this.activation) closeSync(this.activation.inflightFd!);
    this.activation = activation && { ...activation, saved: undefined };
  }

  reset(): void {
    this.activated(undefined);
    this.paused = false;
    this.configWrites.clear();
  }

  wroteConfig(offset: number, data: Uint8Array): void {
    this.configWrites.note(offset, data);
  }

  /** The saved config space stands for the writes before it. */
  restored(): void {
    this.configWrites.clear();
  }

  movedMemory(regions: readonly SharedRegion[]): void {
    this.activation &&= { ...this.activation, regions };
  }

  logsTo(log: DirtyLog | undefined): void {
    if (this.dirtyLog) closeSync(this.dirtyLog.fd);
    this.dirtyLog = log && { fd: duplicate(log.fd), size: log.size };
  }

  /** A value that changes whenever the device completes a request. */
  progress(): string {
    return this.activation?.queues.map(({ usedRing }) => this.usedIndex(usedRing)).join() ?? '';
  }

  async replayDirtyLog(link: DeviceLink): Promise<void> {
    if (this.dirtyLog) await link.setDirtyLog(this.dirtyLog);
  }

  /** Brings a new process to where the last one was when it died. */
  async replay(link: DeviceLink): Promise<void> {
    const { activation, paused } = this;
    await this.replayDirtyLog(link);
    await this.configWrites.replay((offset, data) => link.writeConfig(offset, data));
    if (!activation) return;
    // A process that stopped in good order left nothing in flight, and so no log to go by.
    const queues = activation.queues.map((queue) => ({
      ...queue,
      nextAvailable: this.usedIndex(queue.usedRing),
    }));
    await link.activate({ ...activation, queues, paused });
  }

  [Symbol.dispose](): void {
    this.reset();
    this.logsTo(undefined);
  }

  private usedIndex(usedRing: number): number {
    return readUsedIndex(this.activation?.regions ?? [], usedRing) ?? 0;
  }
}
