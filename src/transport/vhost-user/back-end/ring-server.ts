import { closeSync } from 'node:fs';
import type { DeviceHost } from '../../../device/device-host.js';
import { noSuchQueue } from '../../../device/queue-set.js';
import { InflightLog } from '../../../queue/inflight-log.js';
import { InflightRegion } from '../../../queue/inflight-region.js';
import { checkQueueSize, INDEX_MASK } from '../../../queue/layout.js';
import { SplitRings } from '../../../queue/split-rings.js';
import { duplicate } from '../../../sys/fd.js';
import type { SharedRegion } from '../../device-link.js';
import { malformed } from '../message-socket.js';
import { VHOST_FEATURES, VhostFeature, VhostUserError } from '../protocol.js';
import { type RingPlaces, Vring } from './vring.js';

/** The front end chooses the size of a ring and cannot ask for our limit. QEMU goes up to this. */
const FRONT_END_MAX_SIZE = 1024;

export function maxRingSize({ maxSize }: { readonly maxSize: number }): number {
  return Math.max(maxSize, FRONT_END_MAX_SIZE);
}

/** Part of a memory file. */
interface FileArea {
  readonly fd: number;
  readonly size: number;
  readonly fileOffset: number;
}

/**
 * Runs a device as a front end sets up, starts and stops its rings. Each thread has one, for its
 * share of the rings. Calls come one at a time, and their descriptors stay the caller's.
 *
 * QEMU stops the rings in the same way for a pause as for a reset. So stopping the last ring only
 * suspends the device, and it is reset if the rings then come back other than as they were left.
 */
export class RingServer {
  private rings: readonly Vring[];
  private features: bigint | undefined;
  private inflight: InflightRegion | undefined;
  private dirtyLog: FileArea | undefined;
  /** The rings that have not started since the device was last suspended. */
  private suspended = new Set<Vring>();
  /** The driver has written the config space since then. */
  private configWritten = false;
  private readonly faults = new Set<number | 'device'>();

  constructor(private readonly host: DeviceHost) {
    this.rings = host.description.queues.map((_, index) => new Vring(index));
    host.onEvent((event) => {
      if (event.type !== 'fault') return;
      this.faults.add(event.queue ?? 'device');
      for (const ring of this.rings) {
        if ((event.queue ?? ring.index) === ring.index) ring.error?.signal();
      }
    });
  }

  async setFeatures(features: bigint): Promise<void> {
    this.host.checkFeatures(features & ~VHOST_FEATURES);
    this.features = features;
    this.applyDirtyLog();
    if (!(features & VhostFeature.PROTOCOL_FEATURES)) {
      for (const { index } of this.rings) this.setEnabled(index, true);
    }
    if (this.running().length > 0 && this.hasNewFeatures()) await this.restartDevice();
  }

  setMemory(regions: readonly SharedRegion[]): Promise<void> {
    return this.host.changeMemory(this.host.memory.plan(regions));
  }

  addRegion(region: SharedRegion): Promise<void> {
    return this.host.changeMemory({ removes: false, apply: () => this.host.memory.add(region) });
  }

  removeRegion(address: number): Promise<void> {
    return this.host.changeMemory({ removes: true, apply: () => this.host.memory.remove(address) });
  }

  setDirtyLog(area: FileArea | undefined): void {
    // Mapping it shows at once whether it is sound, even if logging is not yet on.
    this.host.memory.setDirtyLog(area);
    if (this.dirtyLog) closeSync(this.dirtyLog.fd);
    this.dirtyLog = area && { ...area, fd: duplicate(area.fd) };
    this.applyDirtyLog();
  }

  setInflight({ fd, fileOffset }: FileArea, queues: readonly { maxSize: number }[]): void {
    for (const ring of this.rings) ring.checkStopped();
    this.replaceInflight(new InflightRegion(fd, queues, fileOffset));
  }

  async writeConfig(offset: number, data: Uint8Array): Promise<void> {
    this.host.config.write(offset, data);
    this.configWritten = true;
    await this.host.custody.keepConfig();
  }

  setSize(index: number, size: number): void {
    const ring = this.ring(index);
    ring.checkStopped();
    checkQueueSize(size, maxRingSize(this.host.description.queues[index]!));
    ring.size = size;
  }

  setPlaces(index: number, places: RingPlaces, logAddress: number | undefined): void {
    this.ring(index).setPlaces(places, logAddress);
    this.applyLogAddresses();
  }

  setBase(index: number, base: number): void {
    const ring = this.ring(index);
    ring.checkStopped();
    if (base > INDEX_MASK) throw malformed(`${base} is no index of a split ring`);
    ring.base = base;
  }

  setLine(index: number, line: 'call' | 'error', fd: number | undefined): void {
    const ring = this.ring(index);
    ring.setLine(line, fd);
    // An interrupt may have gone to the descriptor before this one, or to none.
    if (line === 'call' && ring.started) ring.call?.signal();
  }

  setEnabled(index: number, enabled: boolean): void {
    this.ring(index).enabled = enabled;
    this.host.queues?.setEnabled(index, enabled);
  }

  /** Starts a ring, or gives a running one another kick descriptor. */
  async start(index: number, kickFd: number | undefined): Promise<void> {
    const ring = this.ring(index);
    if (this.features === undefined) {
      throw new VhostUserError('OUT_OF_ORDER', 'SET_FEATURES must come before a ring starts');
    }
    ring.listen(kickFd, () => this.host.queues?.runner(index).notify());
    if (ring.started) return;
    try {
      // A ring that cannot be found must not cost the device its state.
      new SplitRings(this.host.memory.memory, ring.config);
      if (ring.isSetUpAnew) ring.log?.end();
      const wasReset = this.suspended.has(ring) && (ring.isSetUpAnew || this.faults.has('device'));
      if (wasReset || this.hasNewFeatures()) await this.restartDevice();
      await this.startQueue(ring);
    } catch (error) {
      ring.stopListening();
      throw error;
    }
  }

  /** Finishes the ring's requests, and gives the index to resume from. */
  async stop(index: number): Promise<number> {
    const ring = this.ring(index);
    if (!ring.started) return ring.base;
    ring.stopListening();
    await this.stopQueue(ring);
    if (this.running().length === 0) {
      this.suspended = new Set(this.rings);
      this.configWritten = false;
      await this.host.pause();
      // The end of a migration: the destination's device needs the locks, and all that was written.
      if (this.logging) await this.host.release(true);
    }
    return ring.base;
  }

  async stopAll(): Promise<void> {
    for (const { index } of this.running()) await this.stop(index);
  }

  needsReset(): boolean {
    return this.faults.size > 0;
  }

  /** Forgets all that a driver set. Memory stays, and so do the lines, which QEMU sets only once. */
  async reset(): Promise<void> {
    for (const ring of this.rings) ring.stopListening();
    await this.resetDevice();
    this.rings = this.rings.map(({ index, call, error }) =>
      Object.assign(new Vring(index), { call, error }),
    );
    this.features = undefined;
    this.replaceInflight(undefined);
    this.applyDirtyLog();
  }

  /** Lets go of everything that the front end passed. Gives how many rings were running. */
  async disconnect(): Promise<number> {
    const { length } = this.running();
    try {
      await this.reset();
    } finally {
      for (const ring of this.rings) ring[Symbol.dispose]();
      this.setDirtyLog(undefined);
      this.host.memory.clear();
    }
    return length;
  }

  private ring(index: number): Vring {
    return this.rings[index] ?? noSuchQueue(index, this.rings.length);
  }

  private running(): Vring[] {
    return this.rings.filter((ring) => ring.started);
  }

  private get driverFeatures(): bigint {
    return (this.features ?? 0n) & ~VHOST_FEATURES;
  }

  private get logging(): boolean {
    return ((this.features ?? 0n) & VhostFeature.LOG_ALL) !== 0n;
  }

  private hasNewFeatures(): boolean {
    const { queues } = this.host;
    return queues !== undefined && queues.features !== this.driverFeatures;
  }

  private async startQueue(ring: Vring): Promise<void> {
    const { host } = this;
    const { index, config } = ring;
    const logs = this.inflight?.logs;
    await host.custody.acquire();
    if (!host.queues) {
      const interrupt = (queue: number): void => this.rings[queue]!.call?.signal();
      await host.start(host.prepare({ logs, interrupt }), this.driverFeatures);
    }
    const kept = ring.log?.inUse ? ring.log : undefined;
    ring.log =
      logs?.[index] ?? kept ?? new InflightLog(new Uint8Array(InflightLog.byteLength(config.size)));
    await host.resume();
    host.queues!.setEnabled(index, ring.enabled);
    host.queues!.start(index, { config, log: ring.log, maxSize: config.size });
    ring.started = true;
    this.suspended.delete(ring);
    this.faults.delete(index);
  }

  private async stopQueue(ring: Vring): Promise<void> {
    ring.base = (await this.host.queues?.stop(ring.index)) ?? ring.base;
    ring.started = false;
    ring.stoppedAt = ring.config;
  }

  /** Resets the device under the rings that are running, for a driver that has already set up. */
  private async restartDevice(): Promise<void> {
    const { config } = this.host;
    const written = this.configWritten ? config.read(0, config.size) : undefined;
    const running = this.running();
    for (const ring of running) await this.stopQueue(ring);
    await this.resetDevice();
    if (written) {
      config.write(0, written);
      await this.host.custody.keepConfig();
    }
    for (const ring of running) await this.startQueue(ring);
  }

  private async resetDevice(): Promise<void> {
    this.suspended.clear();
    this.configWritten = false;
    this.faults.clear();
    try {
      await this.host.reset();
    } finally {
      for (const ring of this.rings) ring.started = false;
    }
  }

  private replaceInflight(region: InflightRegion | undefined): void {
    if (this.inflight) for (const ring of this.rings) ring.log = undefined;
    this.inflight?.[Symbol.dispose]();
    this.inflight = region;
  }

  private applyDirtyLog(): void {
    this.host.memory.setDirtyLog(this.logging ? this.dirtyLog : undefined);
    this.applyLogAddresses();
  }

  private applyLogAddresses(): void {
    const aliases = this.host.memory.memory.dirtyLog?.aliases;
    aliases?.clear();
    for (const { places, logAddress } of this.rings) {
      if (places && logAddress !== undefined) aliases?.set(places.usedRing, logAddress);
    }
  }
}
