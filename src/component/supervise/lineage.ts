import { closeSync } from 'node:fs';
import { join } from 'node:path';
import type { Inheritance } from '../../device/keeper.js';
import { Warden } from '../../sys/confine/warden.js';
import { duplicate } from '../../sys/fd.js';
import { createMemfd } from '../../sys/memfd.js';
import { boundPath } from '../../sys/unix-socket.js';
import { ComponentError, DeviceProcess, makeSocketFolder } from '../device-process.js';
import { connectTo } from '../launch-device.js';
import { Incarnation } from './incarnation.js';
import { RateLimitGroup } from './rate-limit-group.js';
import type { SupervisorSettings } from './settings.js';

/** How a process comes into the lineage. */
export type Arrival = Omit<Inheritance, 'kept' | 'checkpointFd'>;

/** Starts the processes of one device, and holds what they pass to one another. */
export class Lineage implements AsyncDisposable {
  /** Where each process in turn serves vhost-user, if the settings ask for that. */
  readonly vhostUserPath: string | undefined;
  readonly kept = new Map<string, number>();
  private readonly borrowed: number[];
  private readonly checkpointFd = createMemfd('checkpoint', 0);
  private readonly buckets: ReturnType<RateLimitGroup['join']> | undefined;
  private readonly starting = new Set<DeviceProcess>();
  /** Removes the socket files that outlive a process, even if we are killed. */
  private warden: Warden | undefined;
  private closed = false;

  constructor(
    private readonly options: object,
    private readonly settings: SupervisorSettings,
  ) {
    for (const [name, fd] of settings.kept ?? []) this.kept.set(name, duplicate(fd));
    this.borrowed = [...this.kept.values()];
    this.buckets = settings.rateLimit && (settings.rateLimitGroup ?? new RateLimitGroup()).join();
    if (!settings.vhostUser) return;
    const folder = makeSocketFolder();
    this.removeAtEnd('folder', folder);
    this.vhostUserPath = join(folder, 'vhost');
  }

  async launch(nameOrModule: string, arrival: Arrival = {}): Promise<Incarnation> {
    if (this.closed) throw new ComponentError('START_FAILED', 'the device is being stopped');
    const { settings, checkpointFd, vhostUserPath } = this;
    const began = performance.now();
    const child = new DeviceProcess(nameOrModule, this.options, {
      ...settings,
      vhostUserPath,
      rateLimitFd: this.buckets?.fd,
      inheritance: { ...arrival, checkpointFd, kept: Object.fromEntries(this.kept) },
    });
    this.starting.add(child);
    try {
      const [link] = await Promise.all([
        connectTo(child),
        child.ready.then(
          (kept) => this.keep(kept),
          () => undefined,
        ),
      ]);
      const timing = { startUpMs: performance.now() - began, hangMs: settings.hangMs };
      return new Incarnation(child, link, timing);
    } finally {
      this.starting.delete(child);
    }
  }

  /** Fails the launches that are under way, and any later one. */
  abort(): void {
    this.closed = true;
    for (const child of this.starting) child.kill('SIGKILL');
  }

  /** What came from another supervisor is ours to clear up from now on. */
  own(): void {
    for (const fd of this.borrowed.splice(0)) this.removeFileOf(fd);
  }

  /** Another supervisor carries on with the sockets, so their files are to stay. */
  disown(): void {
    this.warden?.dismiss();
  }

  /** After the last process has ended. */
  async [Symbol.asyncDispose](): Promise<void> {
    for (const fd of [this.checkpointFd, ...this.kept.values()]) closeSync(fd);
    this.buckets?.[Symbol.dispose]();
    await this.warden?.[Symbol.asyncDispose]();
  }

  private keep(offered: ReadonlyMap<string, number>): void {
    for (const [name, fd] of offered) {
      if (this.kept.has(name)) {
        closeSync(fd);
        continue;
      }
      this.kept.set(name, fd);
      this.removeFileOf(fd);
    }
  }

  private removeFileOf(fd: number): void {
    const path = boundPath(fd);
    if (path !== undefined) this.removeAtEnd('socketFile', path);
  }

  private removeAtEnd(kind: 'folder' | 'socketFile', path: string): void {
    (this.warden ??= new Warden()).line.addRule(kind, path);
  }
}
