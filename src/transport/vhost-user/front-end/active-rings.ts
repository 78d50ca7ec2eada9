import { writeSync } from 'node:fs';
import { RingFeature, type SavedDevice } from '../../../device/device-types.js';
import { QUEUE_STATE_VERSION } from '../../../queue/queue-state.js';
import { EventFd } from '../../../sys/event-fd.js';
import type { Activation, LinkedQueue, SharedRegion } from '../../device-link.js';
import { readUsedIndex } from '../../used-index.js';
import { closeAll, malformed, type Message } from '../message-socket.js';
import * as wire from '../protocol.js';
import type { Client } from './client.js';
import { shareMemory, userAddressOf } from './memory-sharing.js';
import type { DeviceProfile } from './profiles.js';

const { LOG_ALL, PROTOCOL_FEATURES } = wire.VhostFeature;
const SIGNAL = wire.Word.encode({ value: 1 });

interface Ring extends LinkedQueue {
  readonly error: EventFd;
  /** Where to resume. Not known while a back end has the ring. */
  base: number | undefined;
}

/** What a ready driver has set up. It outlives a connection, and can be given to the next. */
export class ActiveRings implements Disposable {
  /** Whether the back end is to log its writes. It counts from the next `start` or `sendLogging`. */
  logging = false;
  private regions: readonly SharedRegion[];
  private readonly features: bigint;
  private readonly rings: readonly Ring[];
  /** The back end's answer to GET_INFLIGHT_FD, which goes back to it and to its successors. */
  private inflight: Message | undefined;

  constructor(
    { features, regions, queues, saved }: Activation,
    private readonly profile: DeviceProfile,
    onError: (queue: number) => void,
  ) {
    this.regions = regions;
    this.features = features & ~(profile.ownFeatures ?? 0n);
    this.rings = queues.map((queue) => {
      const state = saved?.queues.find(({ index }) => index === queue.index)?.state;
      const error = new EventFd();
      error.listen(() => onError(queue.index)).unref();
      return { ...queue, error, base: (state ?? queue).nextAvailable ?? 0 };
    });
  }

  async start(client: Client): Promise<void> {
    const orphaned = this.rings.some(({ base }) => base === undefined);
    await this.sendFeatures(client);
    await shareMemory(client, this.regions);
    if (client.has('INFLIGHT_SHMFD')) await this.shareInflight(client);
    for (const ring of this.rings) await this.startRing(client, ring);
    for (const { index } of this.rings) {
      if (client.features & PROTOCOL_FEATURES)
        await client.tell('SET_VRING_ENABLE', state(index, 1));
    }
    await client.settle();
    for (const { bellFd, interruptFd } of this.rings) {
      // A back end may wait for a kick, and the one before it may have died owing an interrupt.
      writeSync(bellFd, SIGNAL);
      if (orphaned) writeSync(interruptFd, SIGNAL);
    }
  }

  /** Once this resolves, the back end has finished its requests and leaves guest memory alone. */
  async stop(client: Client): Promise<void> {
    for (const ring of this.rings) {
      if (ring.base !== undefined) continue;
      const reply = await client.ask('GET_VRING_BASE', state(ring.index, 0));
      ring.base = wire.RingState.read(reply).value & 0xffff;
    }
  }

  /** With no client, the regions are only noted, for the next `start`. */
  async setRegions(regions: readonly SharedRegion[], client: Client | undefined): Promise<void> {
    const before = this.regions;
    this.regions = regions;
    if (!client) return;
    await shareMemory(client, regions, before);
    await client.settle();
  }

  async sendLogging(client: Client): Promise<void> {
    await this.sendFeatures(client);
    for (const ring of this.rings) await this.sendAddresses(client, ring);
    await client.settle();
  }

  /** Of rings that are stopped, with nothing in flight. */
  save(): SavedDevice['queues'] {
    // Which requests a dead back end left unfinished is in a region that only a back end can read.
    if (this.rings.some(({ base }) => base === undefined)) {
      const message = 'the back end was away at the pause: resume the guest, and pause it again';
      throw new wire.VhostUserError('OUT_OF_ORDER', message);
    }
    return this.rings.map((ring) => {
      const { index, size, descriptorTable, availableRing, usedRing } = ring;
      const nextUsed = this.usedIndex(ring);
      return {
        index,
        state: {
          ...{ version: QUEUE_STATE_VERSION, size, descriptorTable, availableRing, usedRing },
          ...{ nextAvailable: ring.base!, nextUsed, inFlight: [], ready: true },
          maxSize: this.profile.queueSizes[index]!,
          eventIdx: (this.features & RingFeature.EventIdx) !== 0n,
          indirect: (this.features & RingFeature.IndirectDesc) !== 0n,
        },
      };
    });
  }

  [Symbol.dispose](): void {
    for (const { error } of this.rings) error[Symbol.dispose]();
    closeAll(this.inflight?.fds ?? []);
    this.inflight = undefined;
  }

  private sendFeatures(client: Client): Promise<void> {
    const ours = PROTOCOL_FEATURES | (this.logging ? LOG_ALL : 0n);
    const value = this.features | (client.features & ours);
    return client.tell('SET_FEATURES', wire.Word.encode({ value }));
  }

  private async shareInflight(client: Client): Promise<void> {
    const { queueSizes } = this.profile;
    const wanted = { queues: queueSizes.length, queueSize: Math.max(...queueSizes) };
    this.inflight ??= await client.askWithFds('GET_INFLIGHT_FD', wire.InflightArea.encode(wanted));
    const { payload, fds } = this.inflight;
    // A back end that has nothing to track gives an empty region.
    if (fds.length === 1 && wire.InflightArea.read(payload).size > 0) {
      await client.tell('SET_INFLIGHT_FD', payload, [...fds]);
    }
  }

  private async startRing(client: Client, ring: Ring): Promise<void> {
    const { index } = ring;
    // After a crash the used index is all there is. An in-flight region corrects it.
    const base = ring.base ?? this.usedIndex(ring);
    const word = wire.Word.encode({ value: index });
    await client.tell('SET_VRING_NUM', state(index, ring.size));
    await client.tell('SET_VRING_BASE', state(index, base));
    await this.sendAddresses(client, ring);
    await client.tell('SET_VRING_CALL', word, [ring.interruptFd]);
    await client.tell('SET_VRING_ERR', word, [ring.error.fd]);
    ring.base = undefined;
    await client.tell('SET_VRING_KICK', word, [ring.bellFd]);
  }

  private sendAddresses(client: Client, ring: Ring): Promise<void> {
    const addresses = wire.RingAddresses.encode({
      index: ring.index,
      flags: this.logging ? wire.RING_LOG : 0,
      descriptorTable: userAddressOf(ring.descriptorTable),
      usedRing: userAddressOf(ring.usedRing),
      availableRing: userAddressOf(ring.availableRing),
      log: ring.usedRing,
    });
    return client.tell('SET_VRING_ADDR', addresses);
  }

  private usedIndex({ index, usedRing }: Ring): number {
    const used = readUsedIndex(this.regions, usedRing);
    if (used !== undefined) return used;
    throw malformed(`the used ring of queue ${index} is outside guest memory`);
  }
}

function state(index: number, value: number): Buffer {
  return wire.RingState.encode({ index, value });
}
