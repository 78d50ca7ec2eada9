import { SerialExecutor } from '../base/serial-executor.js';
import type { DeviceHost } from '../device/device-host.js';
import type { DeviceDescription, SavedDevice } from '../device/device-types.js';
import type { Activation, DeviceLink, LinkEvent, SharedRegion } from './device-link.js';
import { DeviceSession } from './device-session.js';

/** A device in this very process, behind the same interface and life cycle as any other. */
export class LocalLink implements DeviceLink {
  readonly description: DeviceDescription;
  readonly pid = process.pid;
  private readonly session: DeviceSession;
  private readonly calls = new SerialExecutor();

  /** Takes over the host. */
  constructor(private readonly host: DeviceHost) {
    this.description = host.description;
    this.session = new DeviceSession(host, () => undefined);
  }

  activate(activation: Activation): Promise<void> {
    const { session } = this;
    const { features, queues, saved } = activation;
    return this.calls.run(async () => {
      session.start(activation);
      try {
        for (const queue of queues) session.configureQueue(queue.index, queue);
        if (saved) await session.restoreState(saved);
        await session.ready(features, activation.paused ?? saved !== undefined);
      } catch (error) {
        await session.reset();
        throw error;
      }
    });
  }

  reset(): Promise<void> {
    return this.calls.run(() => this.session.reset());
  }

  readConfig(offset: number, length: number): Promise<Uint8Array> {
    return this.calls.run(() => this.host.config.read(offset, length));
  }

  writeConfig(offset: number, data: Uint8Array): Promise<void> {
    return this.calls.run(() => this.host.config.write(offset, data));
  }

  updateMemory(regions: readonly SharedRegion[]): Promise<void> {
    return this.calls.run(() => this.session.updateMemory(regions));
  }

  pause(): Promise<void> {
    return this.calls.run(() => this.host.pause());
  }

  resume(): Promise<void> {
    return this.calls.run(() => this.host.resume());
  }

  saveState(): Promise<SavedDevice> {
    return this.calls.run(() => this.host.saveState());
  }

  restoreState(saved: SavedDevice): Promise<void> {
    return this.calls.run(() => this.session.restoreState(saved));
  }

  setDirtyLog(log: { readonly fd: number; readonly size: number } | undefined): Promise<void> {
    return this.calls.run(() => this.host.memory.setDirtyLog(log));
  }

  release(durable = false): Promise<void> {
    return this.calls.run(() => this.host.release(durable));
  }

  acquire(): Promise<void> {
    return this.calls.run(() => this.host.custody.acquire());
  }

  counters(): Promise<Record<string, number>> {
    return Promise.resolve(this.host.counters());
  }

  command(name: string, argument?: unknown): Promise<unknown> {
    return this.calls.run(() => this.host.command(name, argument));
  }

  onEvent(listener: (event: LinkEvent) => void): Disposable {
    return this.host.onEvent(listener);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await using host = this.host;
    await this.calls.run(() => this.session.leave());
  }
}
