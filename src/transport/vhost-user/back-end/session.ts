import { hex } from '../../../base/size.js';
import type { DeviceHost } from '../../../device/device-host.js';
import { DeviceType } from '../../../device/device-types.js';
import { MAX_REGIONS } from '../../../memory/guest-memory.js';
import { inflightSize } from '../../../queue/inflight-region.js';
import { duplicate } from '../../../sys/fd.js';
import { sendWithFds } from '../../../sys/fd-passing.js';
import { createMemfd } from '../../../sys/memfd.js';
import { closeAll, malformed } from '../message-socket.js';
import * as wire from '../protocol.js';
import { AddressMap } from './address-map.js';
import type { Lanes } from './lane.js';
import { type Body, isAnswered, type RULES } from './requests.js';
import { maxRingSize } from './ring-server.js';

const { ProtocolFeature } = wire;
const ALL_PROTOCOL_FEATURES = Object.values(ProtocolFeature).reduce((all, bit) => all | bit);
/** DEVICE_NEEDS_RESET (virtio 1.2, section 2.1). */
const NEEDS_RESET = 64n;

/** The descriptors become the caller's. */
export interface Reply {
  readonly payload: Uint8Array;
  readonly fds?: readonly number[];
}

type Handlers = {
  [Name in wire.RequestName]: (
    body: Body<Name>,
  ) => (typeof RULES)[Name] extends { answered: true } ? Reply | Promise<Reply> : unknown;
};

const word = (value: bigint | number): Reply => ({ payload: wire.Word.encode({ value }) });

/** What each request means, and what one front end has negotiated. */
export class Session implements Disposable {
  protocolFeatures = 0n;
  private status = 0n;
  private addresses = new AddressMap();
  private channel: number | undefined;
  /** With none, the device is suspended, and may send the front end nothing. */
  private readonly startedRings = new Set<number>();
  private configChanged = false;
  private readonly subscription: Disposable;

  constructor(
    private readonly host: DeviceHost,
    private readonly lanes: Lanes,
  ) {
    this.subscription = host.onEvent(({ type }) => {
      this.configChanged ||= type === 'config-changed';
      this.announceConfig();
    });
  }

  /** `body` is what `parseRequest` gave for `name`. Its descriptors stay the caller's. */
  async handle(name: wire.RequestName, body: unknown): Promise<Reply | undefined> {
    const outcome = await this.handlers[name](body as never);
    return isAnswered(name) ? (outcome as Reply) : undefined;
  }

  [Symbol.dispose](): void {
    this.subscription[Symbol.dispose]();
    this.setChannel(undefined);
  }

  private readonly handlers: Handlers = {
    GET_FEATURES: () => word(this.host.description.features | wire.VHOST_FEATURES),
    SET_FEATURES: ({ value }) => this.lanes.all('setFeatures', value),
    GET_PROTOCOL_FEATURES: () => word(this.offered),
    SET_PROTOCOL_FEATURES: ({ value }) => {
      const unknown = value & ~this.offered;
      if (unknown !== 0n) throw malformed(`protocol features ${hex(unknown)} were not offered`);
      this.protocolFeatures = value;
    },
    // A connection has one front end, so there is nothing to own.
    SET_OWNER: () => undefined,
    // Deprecated. The protocol's advice is to keep the connection's state, and disable the rings.
    RESET_OWNER: async () => {
      for (const index of this.host.description.queues.keys()) {
        await this.lanes.ring('setEnabled', index, false);
      }
    },
    GET_QUEUE_NUM: () => word(this.host.description.queues.length),

    GET_MAX_MEM_SLOTS: () => word(MAX_REGIONS),
    SET_MEM_TABLE: (regions) =>
      this.remap(new AddressMap(regions), this.lanes.all('setMemory', regions)),
    ADD_MEM_REG: ({ region, fd }) =>
      this.remap(this.addresses.with(region), this.lanes.all('addRegion', { ...region, fd })),
    REM_MEM_REG: ({ region }) =>
      this.remap(
        this.addresses.without(region),
        this.lanes.all('removeRegion', region.guestAddress),
      ),
    SET_LOG_BASE: async (area) => {
      await this.lanes.all('setDirtyLog', area.size > 0 ? area : undefined);
      return word(0);
    },
    // A back end may signal this when it has logged a page, and need not.
    SET_LOG_FD: () => undefined,

    SET_VRING_NUM: ({ index, value }) => this.lanes.ring('setSize', index, value),
    SET_VRING_BASE: ({ index, value }) => this.lanes.ring('setBase', index, value),
    SET_VRING_ADDR: (ring) => {
      const places = {
        descriptorTable: this.addresses.toGuest(ring.descriptorTable, 'descriptor table'),
        availableRing: this.addresses.toGuest(ring.availableRing, 'available ring'),
        usedRing: this.addresses.toGuest(ring.usedRing, 'used ring'),
      };
      const logAddress = ring.flags & wire.RING_LOG ? Number(ring.log) : undefined;
      return this.lanes.ring('setPlaces', ring.index, places, logAddress);
    },
    SET_VRING_KICK: async ({ index, fd }) => {
      await this.lanes.ring('start', index, fd);
      this.startedRings.add(index);
      this.announceConfig();
    },
    SET_VRING_CALL: ({ index, fd }) => this.lanes.ring('setLine', index, 'call', fd),
    SET_VRING_ERR: ({ index, fd }) => this.lanes.ring('setLine', index, 'error', fd),
    SET_VRING_ENABLE: ({ index, value }) => {
      if (value > 1) throw malformed(`${value} is neither 0 nor 1`);
      return this.lanes.ring('setEnabled', index, value === 1);
    },
    GET_VRING_BASE: async ({ index }) => {
      const value = await this.lanes.ring('stop', index);
      this.startedRings.delete(index);
      return { payload: wire.RingState.encode({ index, value }) };
    },

    SET_BACKEND_REQ_FD: ({ fd }) => this.setChannel(duplicate(fd)),
    GET_CONFIG: ({ offset, flags, data: { length: size } }) => {
      // A front end may know a longer layout than the device has. The rest reads as zeros.
      const { config } = this.host;
      const known = config.read(offset, Math.max(Math.min(size, config.size - offset), 0));
      const header = wire.ConfigAccess.encode({ offset, size, flags });
      return { payload: Buffer.concat([header, known], header.length + size) };
    },
    SET_CONFIG: ({ offset, data }) => this.lanes.all('writeConfig', offset, data),

    GET_INFLIGHT_FD: (area) => {
      const size = inflightSize(this.inflightQueues(area));
      const payload = wire.InflightArea.encode({ ...area, size, fileOffset: 0 });
      return { payload, fds: [createMemfd('inflight', size)] };
    },
    SET_INFLIGHT_FD: (area) => {
      const queues = this.inflightQueues(area);
      if (area.size < inflightSize(queues)) throw malformed('the in-flight region is too small');
      return this.lanes.all('setInflight', area, queues);
    },

    RESET_DEVICE: async () => {
      this.status = 0n;
      this.startedRings.clear();
      await this.lanes.all('reset');
    },
    SET_STATUS: async ({ value }) => {
      this.status = value & 0xffn;
      // QEMU also sends 0 when it only pauses the guest, and 7.2 asks for the rings' bases after it.
      if (this.status !== 0n) return;
      this.startedRings.clear();
      await this.lanes.all('stopAll');
    },
    GET_STATUS: async () => {
      const faulted = this.status !== 0n && (await this.lanes.all('needsReset')).includes(true);
      return word(this.status | (faulted ? NEEDS_RESET : 0n));
    },
  };

  private get offered(): bigint {
    const { type, queues, configSize } = this.host.description;
    // QEMU 7.2 would add and remove each region once for every queue pair.
    const severalPairs = type === DeviceType.Network && queues.length > 3;
    const slots = severalPairs ? ProtocolFeature.CONFIGURE_MEM_SLOTS : 0n;
    return ALL_PROTOCOL_FEATURES & ~slots & ~(configSize > 0 ? 0n : ProtocolFeature.CONFIG);
  }

  private async remap(addresses: AddressMap, mapping: Promise<unknown>): Promise<void> {
    await mapping;
    this.addresses = addresses;
  }

  private inflightQueues({ queues, queueSize }: Body<'GET_INFLIGHT_FD'>): { maxSize: number }[] {
    const specs = this.host.description.queues;
    const largest = Math.max(...specs.map(maxRingSize));
    if (queues < 1 || queues > specs.length || queueSize < 1 || queueSize > largest) {
      const limits = `the device has ${specs.length} of up to ${largest}`;
      throw malformed(`${queues} queues of ${queueSize} slots cannot be tracked: ${limits}`);
    }
    return Array.from({ length: queues }, () => ({ maxSize: queueSize }));
  }

  private setChannel(fd: number | undefined): void {
    if (this.channel !== undefined) closeAll([this.channel]);
    this.channel = fd;
  }

  /** Asks for no reply: the front end answers by sending GET_CONFIG, and must not be waited for. */
  private announceConfig(): void {
    if (!this.configChanged || this.startedRings.size === 0) return;
    this.configChanged = false;
    if (this.channel === undefined || !(this.protocolFeatures & ProtocolFeature.CONFIG)) return;
    const header = { request: wire.BACKEND_CONFIG_CHANGE, flags: wire.Flag.Version };
    try {
      // A channel that is full holds the same news already.
      sendWithFds(this.channel, wire.Header.encode(header));
    } catch {
      this.host.log.warn('the back-end channel is broken, so config changes are not announced');
      this.setChannel(undefined);
    }
  }
}
