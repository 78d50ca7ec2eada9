import { closeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { settlesWithin } from '../../../base/deadline.js';
import { BelltrapError, codeOf, messageOf } from '../../../base/errors.js';
import { Listeners } from '../../../base/listeners.js';
import { Logger } from '../../../base/log.js';
import { SerialExecutor } from '../../../base/serial-executor.js';
import { hex } from '../../../base/size.js';
import type { DeviceDescription, SavedDevice } from '../../../device/device-types.js';
import { DeviceError } from '../../../device/errors.js';
import { duplicate } from '../../../sys/fd.js';
import { ConfigWrites } from '../../config-writes.js';
import type { Activation, DeviceLink, LinkEvent, SharedRegion } from '../../device-link.js';
import { Endpoint, type SocketMode } from '../endpoint.js';
import { ConfigAccess, LogArea, VhostUserError } from '../protocol.js';
import { ActiveRings } from './active-rings.js';
import { Client } from './client.js';
import { fetchConfig, handshake, unsupported } from './handshake.js';
import type { DeviceProfile } from './profiles.js';

/** How long the first back end has to appear. One that has to connect may be started by hand. */
const FIRST_CONTACT_MS = { client: 10_000, server: 60_000 };
/** The pause after a back end that could not take over. */
const RETRY_MS = 500;
const GOODBYE_MS = 5000;

/** A back end that someone else runs. */
export interface VhostUserTarget {
  readonly socket: string;
  /** Whether the front end connects, as by default, or listens. */
  readonly mode?: SocketMode;
  readonly profile: DeviceProfile;
}

/**
 * A device behind a vhost-user socket. While the back end is away, calls succeed and requests wait
 * in their rings; the next back end on the socket is given all that the driver has set up.
 */
export class VhostUserLink implements DeviceLink {
  description!: DeviceDescription;
  readonly pid = undefined;
  private client: Client | undefined;
  private config: Uint8Array = new Uint8Array();
  private rings: ActiveRings | undefined;
  private dirtyLog: { readonly fd: number; readonly size: number } | undefined;
  private paused = false;
  private disposed = false;
  private reconnects = 0;
  private readonly configWrites = new ConfigWrites();
  private readonly calls = new SerialExecutor();
  private readonly listeners = new Listeners<LinkEvent>();

  private constructor(
    private readonly endpoint: Endpoint,
    private readonly profile: DeviceProfile,
    private readonly log: Logger,
  ) {}

  static async connect(
    { socket, mode = 'client', profile }: VhostUserTarget,
    { id = 'vhost-user', waitMs = FIRST_CONTACT_MS[mode] } = {},
  ): Promise<VhostUserLink> {
    const log = new Logger(`belltrap: ${id}`);
    const link = new VhostUserLink(new Endpoint(socket, mode), profile, log);
    try {
      const first = link.endpoint.next();
      if (!(await settlesWithin(first, waitMs))) link.endpoint[Symbol.dispose]();
      const peer = await first;
      if (!peer) throw new VhostUserError('TIMEOUT', 'no back end is there: start one first');
      await link.adopt(new Client(peer));
    } catch (cause) {
      await link[Symbol.asyncDispose]();
      const message = `${id} cannot use ${socket}: ${messageOf(cause)}`;
      throw new BelltrapError(codeOf(cause) ?? 'REFUSED', message, { cause });
    }
    link.keepConnected().catch((error: unknown) => {
      link.listeners.emit({ type: 'disconnected', reason: messageOf(error) });
    });
    return link;
  }

  activate(activation: Activation): Promise<void> {
    return this.inTurn(async (client) => {
      if (this.rings) throw new DeviceError('OUT_OF_ORDER', 'the device is already running');
      if (activation.saved) this.checkSaved(activation.saved);
      this.rings = new ActiveRings(activation, this.profile, (queue) => {
        const message = `the back end reports an error on queue ${queue}`;
        this.log.warnOnce(`queue ${queue}`, message);
        this.listeners.emit({ type: 'fault', message, queue });
      });
      this.rings.logging = this.dirtyLog !== undefined;
      this.paused = activation.saved !== undefined;
      if (client && !this.paused) await this.rings.start(client);
    });
  }

  reset(): Promise<void> {
    return this.inTurn(async (client) => {
      using rings = this.rings;
      [this.rings, this.paused] = [undefined, false];
      this.configWrites.clear();
      if (!client) return;
      await rings?.stop(client);
      if (client.has('RESET_DEVICE')) await client.tell('RESET_DEVICE');
    });
  }

  async readConfig(offset: number, length: number): Promise<Uint8Array> {
    await this.inTurn(async (client) => {
      if (client) this.config = await fetchConfig(client, this.profile);
    });
    return Uint8Array.from(this.config.subarray(offset, offset + length));
  }

  writeConfig(offset: number, data: Uint8Array): Promise<void> {
    const copy = Uint8Array.from(data);
    return this.inTurn(async (client) => {
      this.configWrites.note(offset, copy);
      if (client) await sendConfig(client, offset, copy);
    });
  }

  updateMemory(regions: readonly SharedRegion[]): Promise<void> {
    return this.inTurn(async (client) => {
      await this.rings?.setRegions(regions, this.paused ? undefined : client);
    });
  }

  pause(): Promise<void> {
    return this.inTurn(async (client) => {
      this.paused = this.rings !== undefined;
      if (client) await this.rings?.stop(client);
    });
  }

  resume(): Promise<void> {
    return this.inTurn(async (client) => {
      if (!this.paused) return;
      this.paused = false;
      if (client) await this.rings?.start(client);
    });
  }

  saveState(): Promise<SavedDevice> {
    return this.calls.run(() => {
      if (this.rings && !this.paused)
        throw new DeviceError('OUT_OF_ORDER', 'pause the device first');
      if (!this.profile.stateless) throw unsupported("the back end's own state cannot be saved");
      if (!this.client?.isOpen) throw new VhostUserError('DISCONNECTED', 'the back end is away');
      return { queues: this.rings?.save() ?? [], data: new Uint8Array() };
    });
  }

  restoreState(saved: SavedDevice): Promise<void> {
    return this.calls.run(() => this.checkSaved(saved));
  }

  setDirtyLog(log: { readonly fd: number; readonly size: number } | undefined): Promise<void> {
    return this.inTurn(async (client) => {
      if (log && client) await shareLog(client, log);
      this.keepDirtyLog(log);
      if (client && !this.paused) await this.rings?.sendLogging(client);
    });
  }

  /** The protocol carries none of the back end's. */
  counters(): Promise<Record<string, number>> {
    return Promise.resolve({ reconnects: this.reconnects });
  }

  command(name: string): Promise<unknown> {
    const message = `vhost-user carries no command ${name}: ask the back end's own process`;
    return Promise.reject(new DeviceError('NO_SUCH_COMMAND', message));
  }

  onEvent(listener: (event: LinkEvent) => void): Disposable {
    return this.listeners.add(listener);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.disposed = true;
    this.endpoint[Symbol.dispose]();
    const stopped = this.reset().catch(() => undefined);
    await settlesWithin(stopped, GOODBYE_MS);
    this.client?.[Symbol.dispose]();
    await stopped;
    this.keepDirtyLog(undefined);
  }

  /** `work` notes what it wants before it tells the back end, so that a successor can be told. */
  private inTurn(work: (client: Client | undefined) => Promise<void>): Promise<void> {
    return this.calls.run(async () => {
      const client = this.client?.isOpen ? this.client : undefined;
      try {
        await work(client);
      } catch (error) {
        if (!client || (client.isOpen && codeOf(error) !== 'DISCONNECTED')) throw error;
      }
    });
  }

  private async keepConnected(): Promise<void> {
    for (;;) {
      const reason = await this.client!.closed;
      if (this.disposed) return;
      this.log.warn(`${reason}; waiting for a back end at ${this.endpoint.path}`);
      if (!(await this.reconnect())) return;
      this.reconnects++;
      this.log.notice('the back end has returned');
      this.listeners.emit({ type: 'restarted', reason });
    }
  }

  /** False if the link was disposed first. */
  private async reconnect(): Promise<boolean> {
    for (let peer; (peer = await this.endpoint.next());) {
      try {
        await this.adopt(new Client(peer));
        return true;
      } catch (error) {
        const why = `a back end cannot take over: ${messageOf(error)}`;
        if (!this.disposed) this.log.warnOnce(why, why);
        await sleep(RETRY_MS, undefined, { ref: false });
      }
    }
    return false;
  }

  private adopt(client: Client): Promise<void> {
    const changed = (): void => this.listeners.emit({ type: 'config-changed' });
    return this.calls.run(async () => {
      const first = this.client === undefined;
      this.client = client;
      try {
        const { description, config } = await handshake(client, this.profile, changed);
        if (first) this.description = description;
        const lost = this.description.features & ~description.features;
        if (lost !== 0n) throw unsupported(`it lacks the features ${hex(lost)} of the one before`);
        if (this.dirtyLog) await shareLog(client, this.dirtyLog);
        await this.repeatConfigWrites(client);
        if (!this.paused) await this.rings?.start(client);
        const differs = Buffer.compare(config, this.config) !== 0;
        this.config = config;
        if (differs) changed();
      } catch (error) {
        client[Symbol.dispose]();
        throw error;
      }
    });
  }

  /** A disk that the driver made write-through, for one, must not come back with its cache on. */
  private repeatConfigWrites(client: Client): Promise<void> {
    return this.configWrites.replay((offset, data) =>
      sendConfig(client, offset, data).catch((error: unknown) => {
        // The one before may have refused it too, and a driver's bad write must not bar a successor.
        if (codeOf(error) !== 'REFUSED') throw error;
      }),
    );
  }

  private keepDirtyLog(log: { readonly fd: number; readonly size: number } | undefined): void {
    if (this.dirtyLog) closeSync(this.dirtyLog.fd);
    this.dirtyLog = log && { fd: duplicate(log.fd), size: log.size };
    if (this.rings) this.rings.logging = log !== undefined;
  }

  private checkSaved({ queues, data }: SavedDevice): void {
    if (data.length === 0 && queues.every(({ state }) => state.inFlight.length === 0)) return;
    throw new DeviceError('BAD_STATE', 'the saved state is not that of a vhost-user device');
  }
}

async function sendConfig(client: Client, offset: number, data: Uint8Array): Promise<void> {
  if (!client.has('CONFIG')) return;
  const header = ConfigAccess.encode({ offset, size: data.length });
  await client.tell('SET_CONFIG', Buffer.concat([header, data]));
}

async function shareLog(client: Client, { fd, size }: { fd: number; size: number }): Promise<void> {
  if (!client.has('LOG_SHMFD')) throw unsupported('the back end cannot log what it writes');
  await client.ask('SET_LOG_BASE', LogArea.encode({ size }), [fd]);
}
