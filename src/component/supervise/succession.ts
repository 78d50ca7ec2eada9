import { setTimeout as sleep } from 'node:timers/promises';
import { BelltrapError, messageOf } from '../../base/errors.js';
import { Listeners } from '../../base/listeners.js';
import type { Logger } from '../../base/log.js';
import { SerialExecutor } from '../../base/serial-executor.js';
import type { DeviceDescription } from '../../device/device-types.js';
import type { LinkEvent } from '../../transport/device-link.js';
import { BackOff } from './back-off.js';
import { DriverRecord } from './driver-record.js';
import { acquirePatiently, checkCompatible, handOver } from './handover.js';
import type { Incarnation } from './incarnation.js';
import type { Lineage } from './lineage.js';

/** Under a vhost-user front end we see no completions, so a process that lasts this long counts as useful. */
const UNSEEN_WORK_MS = 250;

export class SupervisorError extends BelltrapError<'DEVICE_FAILED' | 'REPLACE_FAILED'> {}

/** Decides which process serves a device: restarts one that has died, or replaces one that lives. */
export class Succession implements AsyncDisposable {
  readonly events = new Listeners<LinkEvent>();
  readonly record: DriverRecord;
  /** As the first process gave it. */
  readonly description: DeviceDescription;
  /** Whatever touches `current` or `record` runs here. */
  readonly turns = new SerialExecutor();
  restarts = 0;
  /** Why the device has been given up on. */
  private failure: string | undefined;
  /** The driver has reset it since, and it has not been tried again yet. */
  private forgiven = false;
  private progressAtStart = '';
  private readonly backOff: BackOff;
  private readonly replacements = new SerialExecutor();
  private readonly leaving = new Set<Promise<void>>();
  private readonly closing = new AbortController();

  /** Takes over the lineage and its first process. */
  constructor(
    private readonly lineage: Lineage,
    public current: Incarnation,
    public module: string,
    private readonly log: Logger,
    backOffMs: readonly number[] | undefined,
  ) {
    this.description = current.link.description;
    this.record = new DriverRecord(this.description.queues);
    this.backOff = new BackOff(backOffMs);
    this.follow(current);
  }

  /** In a turn: the process that serves the device, after a restart if it needs one. */
  async live(): Promise<Incarnation> {
    if (this.closing.signal.aborted) this.failure = 'it has been stopped';
    if (this.current.lost && this.failure === undefined) await this.recover();
    if (this.failure === undefined) return this.current;
    throw new SupervisorError('DEVICE_FAILED', `the device has failed: ${this.failure}`);
  }

  /** In a turn: from now on, a completed request counts in the process's favour. */
  noteProgress(): void {
    this.progressAtStart = this.record.progress();
  }

  /** In a turn: lets a device that was given up on be tried again. */
  forgive(): void {
    if (this.failure === undefined) return;
    this.backOff.forgive();
    [this.failure, this.forgiven] = [undefined, true];
  }

  /** The new process starts while the old one serves. If this rejects, the old one goes on. */
  replace(module?: string): Promise<void> {
    return this.replacements.run(async () => {
      try {
        await this.replaceWith(module ?? this.module);
      } catch (cause) {
        const message = `the device was not replaced: ${messageOf(cause)}`;
        throw new SupervisorError('REPLACE_FAILED', message, { cause });
      }
    });
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.closing.abort();
    this.lineage.abort();
    await this.replacements.run(() => this.turns.run(() => this.current[Symbol.asyncDispose]()));
    await Promise.all(this.leaving);
    this.record[Symbol.dispose]();
    await this.lineage[Symbol.asyncDispose]();
  }

  private async replaceWith(module: string): Promise<void> {
    if (this.lineage.vhostUserPath !== undefined)
      throw new Error('a vhost-user front end cannot be moved to another process');
    const revived = await this.turns.run(async () => {
      if (this.failure === undefined) return false;
      this.adopt(await this.restart(module), module, 'was replaced');
      return true;
    });
    if (revived) return;
    const next = await this.lineage.launch(module, { standby: true });
    try {
      checkCompatible(this.description, next.link.description);
      await this.turns.run(() => this.swap(next, module));
    } catch (error) {
      if (next !== this.current) await this.discard(next);
      throw error;
    }
  }

  private async swap(next: Incarnation, module: string): Promise<void> {
    const { record } = this;
    if (record.released) throw new Error('it is being migrated');
    await handOver(await this.live(), next, record);
    this.backOff.forgive();
    this.adopt(next, module, 'was replaced');
  }

  private async recover(): Promise<void> {
    const { current, backOff, closing, forgiven } = this;
    this.forgiven = false;
    const reason = await current.ended;
    const livedMs = performance.now() - current.startedAt;
    const seesRings = this.lineage.vhostUserPath === undefined;
    const worked = seesRings
      ? this.record.progress() !== this.progressAtStart
      : livedMs > UNSEEN_WORK_MS;
    backOff.lived(livedMs, worked);
    let last = `its process ${reason}`;
    for (let waitMs; (waitMs = backOff.next()) !== undefined;) {
      if (waitMs > 0) await sleep(waitMs, undefined, closing);
      // The checkpoint may be what kills it. Some state outlasts a reset, so it goes only at the end.
      const afresh = forgiven && backOff.isLastTry;
      try {
        this.adopt(await this.restart(this.module, !afresh), this.module, reason);
        const how = afresh ? ' without its checkpoint' : '';
        this.log.warn(`its process ${reason}, and has been restarted${how}`);
        return;
      } catch (error) {
        closing.signal.throwIfAborted();
        last = messageOf(error);
      }
    }
    this.failure = `${backOff.limit} restarts in a row did not help: ${last}`;
    this.log.warn(`the device needs a reset: ${this.failure}`);
    this.events.emit({ type: 'fault', message: this.failure });
  }

  /** A new process, carrying on from what the last one left behind. */
  private async restart(module: string, recovering = true): Promise<Incarnation> {
    const { record, lineage } = this;
    // A vhost-user front end connects when it likes, so there the process must be whole at once.
    const standby = lineage.vhostUserPath === undefined;
    // There the socket's path is used again, so the last process's warden must be done with it.
    if (!standby) await this.discard(this.current);
    const next = await lineage.launch(module, { standby, recovering, running: record.running });
    try {
      checkCompatible(this.description, next.link.description);
      if (standby && !record.released) await acquirePatiently(next.link);
      this.noteProgress();
      await record.replay(next.link);
      return next;
    } catch (error) {
      // A request that is served again may well crash it again, and that is the better reason.
      const alive = await next.answers();
      await this.discard(next);
      throw alive ? error : new Error(`its process ${await next.ended}`);
    }
  }

  private adopt(next: Incarnation, module: string, reason: string): void {
    const gone = this.discard(this.current).finally(() => this.leaving.delete(gone));
    this.leaving.add(gone);
    [this.current, this.module, this.failure] = [next, module, undefined];
    this.restarts++;
    this.follow(next);
    this.events.emit({ type: 'restarted', reason });
    // It has been running since before we followed it.
    if (next.fault) this.events.emit(next.fault);
    // A change that the last process made may have gone unannounced.
    if (this.record.running && this.description.configSize > 0)
      this.events.emit({ type: 'config-changed' });
  }

  private async discard(incarnation: Incarnation): Promise<void> {
    incarnation.kill();
    await incarnation[Symbol.asyncDispose]();
  }

  private follow(incarnation: Incarnation): void {
    incarnation.link.onEvent((event) => {
      if (event.type === 'disconnected') void incarnation.answers();
      else if (incarnation === this.current) this.events.emit(event);
    });
    // A failure to recover has been reported as an event.
    void incarnation.ended.then(() => this.turns.run(() => this.live())).catch(() => undefined);
  }
}
