import { closeSync } from 'node:fs';
import { resolve } from 'node:path';
import { settlesWithin, withDeadline } from '../base/deadline.js';
import { codeOf, messageOf } from '../base/errors.js';
import { Logger } from '../base/log.js';
import type { DeviceDescription, SavedDevice } from '../device/device-types.js';
import { isModulePath } from '../device/load-definition.js';
import type { Activation, DeviceLink, LinkEvent, SharedRegion } from '../transport/device-link.js';
import type { GrpcLink } from '../transport/grpc/grpc-link.js';
import type { DriverRecord } from './supervise/driver-record.js';
import { Lineage } from './supervise/lineage.js';
import type { SupervisorSettings } from './supervise/settings.js';
import { Succession, SupervisorError } from './supervise/succession.js';
import { watchModule } from './supervise/watch-module.js';

/** Covers restarts on a very slow host. Only a process that cannot even be killed takes longer. */
const CALL_TIMEOUT_MS = 300_000;
/** A call that crashes a busy device would otherwise do so for ever. */
const MAX_TRIES = 8;

/** A later change of directory must not change which module restarts. */
const pinned = (nameOrModule: string): string =>
  isModulePath(nameOrModule) ? resolve(nameOrModule) : nameOrModule;

/**
 * A device that outlives its processes. A call that is under way when one dies is made again to the
 * next, so to its caller a crash is a delay.
 */
export class SupervisedLink implements DeviceLink {
  /** Where a front end finds the device, if the settings asked for vhost-user. */
  readonly vhostUserPath: string | undefined;
  private readonly record: DriverRecord;
  private watching: Disposable | undefined;
  private lastCounters: Record<string, number> = {};
  private closing: Promise<void> | undefined;

  constructor(
    private readonly succession: Succession,
    private readonly lineage: Lineage,
    private readonly log: Logger,
  ) {
    this.record = succession.record;
    this.vhostUserPath = lineage.vhostUserPath;
  }

  get description(): DeviceDescription {
    return { ...this.succession.description, info: this.succession.current.link.description.info };
  }

  get kept(): ReadonlyMap<string, number> {
    return this.lineage.kept;
  }

  /** Nothing while no process serves the device. */
  get pid(): number | undefined {
    const { current } = this.succession;
    return current.lost ? undefined : current.link.pid;
  }

  get address(): string {
    return this.succession.current.link.address;
  }

  /**
   * Drains the device and carries its state to a new process, of another module if one is given.
   * If that does not start, or is not compatible, this rejects and the old one goes on.
   */
  async replace(nameOrModule?: string): Promise<void> {
    const before = this.succession.module;
    await this.succession.replace(nameOrModule === undefined ? undefined : pinned(nameOrModule));
    if (this.watching && !this.closing && this.succession.module !== before) this.watch();
  }

  /** Replaces the process whenever its module is saved. */
  watch(): void {
    const { module } = this.succession;
    this.watching?.[Symbol.dispose]();
    if (!isModulePath(module)) return;
    this.watching = watchModule(module, () => {
      this.replace().then(
        () => this.log.notice(`reloaded ${module}`),
        (error: unknown) => this.closing ?? this.log.warn(messageOf(error)),
      );
    });
  }

  activate(activation: Activation): Promise<void> {
    const { record, succession } = this;
    return this.inTurn(async () => {
      const tracked = record.tracked(activation);
      try {
        await this.persist((link) => link.activate(tracked));
      } catch (error) {
        closeSync(tracked.inflightFd);
        throw error;
      }
      record.activated(tracked);
      record.paused = activation.paused ?? activation.saved !== undefined;
      if (activation.saved) record.restored();
      succession.noteProgress();
    });
  }

  /** It also gives a device that has failed another chance. */
  reset(): Promise<void> {
    return this.inTurn(() => {
      this.record.reset();
      this.succession.noteProgress();
      this.succession.forgive();
      return this.persist(async (link) => {
        try {
          await link.reset();
        } catch (error) {
          // One way or another, it must let go of guest memory.
          const stuck = codeOf(error) === 'DEADLINE_EXCEEDED' || codeOf(error) === 'ABORTED';
          if (stuck) this.succession.current.kill('did not reset');
          throw error;
        }
      });
    });
  }

  readConfig(offset: number, length: number): Promise<Uint8Array> {
    return this.call((link) => link.readConfig(offset, length));
  }

  writeConfig(offset: number, data: Uint8Array): Promise<void> {
    const copy = Uint8Array.from(data);
    return this.call(
      (link) => link.writeConfig(offset, copy),
      () => this.record.wroteConfig(offset, copy),
    );
  }

  updateMemory(regions: readonly SharedRegion[]): Promise<void> {
    return this.call(
      (link) => link.updateMemory(regions),
      () => this.record.movedMemory(regions),
    );
  }

  pause(): Promise<void> {
    return this.setPaused(true);
  }

  resume(): Promise<void> {
    return this.setPaused(false);
  }

  saveState(): Promise<SavedDevice> {
    return this.call((link) => link.saveState());
  }

  restoreState(saved: SavedDevice): Promise<void> {
    return this.call(
      (link) => link.restoreState(saved),
      () => this.record.restored(),
    );
  }

  setDirtyLog(log: { readonly fd: number; readonly size: number } | undefined): Promise<void> {
    return this.call(
      (link) => link.setDirtyLog(log),
      () => this.record.logsTo(log),
    );
  }

  release(durable?: boolean): Promise<void> {
    return this.call(
      (link) => link.release(durable),
      () => (this.record.released = true),
    );
  }

  acquire(): Promise<void> {
    return this.call(
      (link) => link.acquire(),
      () => (this.record.released = false),
    );
  }

  /** The present process's, with `restarts`. While it does not answer, the last that it gave. */
  async counters(): Promise<Record<string, number>> {
    const { succession } = this;
    const fresh = this.call(async (link) => (this.lastCounters = await link.counters()));
    await settlesWithin(fresh, succession.current.hangMs / 2);
    return { ...this.lastCounters, restarts: succession.restarts };
  }

  /** It is not made again after a crash, since it may have taken effect. */
  command(name: string, argument?: unknown): Promise<unknown> {
    return this.inTurn(async () => {
      const process = await this.succession.live();
      try {
        return await process.link.command(name, argument);
      } catch (cause) {
        if (await process.answers()) throw cause;
        const message = `the device's process ${await process.ended} during ${name}: try again`;
        throw new SupervisorError('DEVICE_FAILED', message, { cause });
      }
    });
  }

  own(): void {
    this.lineage.own();
  }

  /** An orderly stop would return the chains that it holds, which are another process's now. */
  abandon({ leaveFiles }: { leaveFiles: boolean }): Promise<void> {
    if (leaveFiles && !this.closing) this.lineage.disown();
    const closing = this[Symbol.asyncDispose]();
    this.succession.current.kill();
    return closing;
  }

  onEvent(listener: (event: LinkEvent) => void): Disposable {
    return this.succession.events.add(listener);
  }

  [Symbol.asyncDispose](): Promise<void> {
    this.watching?.[Symbol.dispose]();
    return (this.closing ??= this.succession[Symbol.asyncDispose]());
  }

  /** `note` records a call that has succeeded, before anything else can happen. */
  private call<T>(work: (link: GrpcLink) => Promise<T>, note?: () => unknown): Promise<T> {
    return this.inTurn(async () => {
      const result = await this.persist(work);
      note?.();
      return result;
    });
  }

  /** The guest pauses and resumes without a failed device, which may be revived in either state. */
  private setPaused(paused: boolean): Promise<void> {
    const { record } = this;
    const note = (): void => void (record.paused = paused && record.running);
    return this.inTurn(async () => {
      try {
        await this.persist((link) => (paused ? link.pause() : link.resume()));
      } catch (error) {
        if (error instanceof SupervisorError) note();
        throw error;
      }
      note();
    });
  }

  private inTurn<T>(task: () => Promise<T>): Promise<T> {
    const late = (): Error => new SupervisorError('DEVICE_FAILED', 'the device does not answer');
    return withDeadline(this.succession.turns.run(task), CALL_TIMEOUT_MS, late);
  }

  /** Tries one process after another, until one answers or the device is given up on. */
  private async persist<T>(work: (link: GrpcLink) => Promise<T>): Promise<T> {
    for (let tries = 1; ; tries++) {
      const process = await this.succession.live();
      try {
        return await work(process.link);
      } catch (error) {
        if ((await process.answers()) || tries === MAX_TRIES) throw error;
      }
    }
  }
}

/** Starts a device, and keeps it running until the link is disposed. */
export async function superviseDevice(
  nameOrModule: string,
  options: object,
  settings: SupervisorSettings = {},
): Promise<SupervisedLink> {
  const { id = nameOrModule, standby = false } = settings;
  const log = new Logger(id);
  const lineage = new Lineage(options, { ...settings, id });
  let owner: AsyncDisposable = lineage;
  try {
    const first = await lineage.launch(nameOrModule, { standby });
    const succession = new Succession(
      lineage,
      first,
      pinned(nameOrModule),
      log,
      settings.backOffMs,
    );
    succession.record.released = standby;
    const link = new SupervisedLink(succession, lineage, log);
    owner = link;
    if (settings.watch) link.watch();
    return link;
  } catch (error) {
    await owner[Symbol.asyncDispose]();
    throw error;
  }
}
