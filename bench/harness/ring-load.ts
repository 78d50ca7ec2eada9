import { closeSync } from 'node:fs';
import { field } from '../../src/base/field.js';
import { MiB } from '../../src/base/size.js';
import { struct } from '../../src/base/struct.js';
import { RingFeature } from '../../src/device/device-types.js';
import { GuestMemory } from '../../src/memory/guest-memory.js';
import { EventFd } from '../../src/sys/event-fd.js';
import { createMemfd } from '../../src/sys/memfd.js';
import { Allocator } from '../../src/testing/allocator.js';
import type { ChainBuilder } from '../../src/testing/chain-builder.js';
import { DriverQueue, type UsedChain } from '../../src/testing/driver-queue.js';
import type { DeviceLink } from '../../src/transport/device-link.js';
import { cProgram, output } from './programs.js';

const { u32, u53 } = field;
/** `struct plan` and `struct slot` in bench/c/ring-load.c. */
const Plan = struct({
  availableAt: u53,
  usedAt: u53,
  places: u53,
  placeStep: u53,
  size: u32,
  depth: u32,
  pid: u32,
  warmUpMs: u32,
  runMs: u32,
  stamps: u32,
  stampsEach: u32,
  spins: u32,
});
const Slot = struct({ placeAt: u53, statusAt: u53, dataAt: u53, head: u32, written: u32 });

export const STAMP_BYTES = 4096;
export const LOAD_QUEUE_SIZE = 512;
const MEMORY_BYTES = 64 * MiB;
const PLAN_BYTES = 65_536;
const WARM_UP_MS = 500;

/** A position in a chain: which buffer, and how far into it. */
type Spot = readonly [buffer: number, offset: number];

/** One request, to be sent again and again. */
export interface Workload {
  readonly request: ChainBuilder;
  readonly depth: number;
  /** A 64-bit field that gets a random one of `count` values, `step` apart: a sector, say. */
  readonly place?: { readonly at: Spot; readonly count: number; readonly step: number };
  /** A byte that a good reply leaves 0. */
  readonly status?: Spot;
  /** The buffer in which every 4 KiB starts with its number in the file, as in `stampedImage`. */
  readonly data?: number;
  /** The least that a good reply reports as written. */
  readonly written?: number;
  /** The driver polls the used ring, in place of sleeping until an interrupt. */
  readonly spins?: boolean;
}

export interface LoadFigures {
  readonly perSecond: number;
  readonly p50Us: number;
  readonly p99Us: number;
  /** The CPU time of the device's process, all threads, for each request. */
  readonly cpuUs: number;
}

export interface LoadedQueue {
  readonly rings: DriverQueue;
  readonly bell: EventFd;
  readonly interrupt: EventFd;
}

/** Sets a device up over any link, and then lets a C program load one of its queues. */
export class RingLoad implements Disposable {
  readonly fd = createMemfd('guest', MEMORY_BYTES);
  private readonly region = { guestAddress: 0, size: MEMORY_BYTES, fd: this.fd };
  private readonly memory = new GuestMemory([this.region]);
  private readonly allocator = new Allocator(PLAN_BYTES, MEMORY_BYTES);
  readonly queues: LoadedQueue[] = [];

  /** Starts queues 0 to `queue`, and loads the last. Chains must fit in `size` descriptors. */
  async attach(
    link: DeviceLink,
    { queue = 0, size = LOAD_QUEUE_SIZE, features = 0n } = {},
  ): Promise<void> {
    while (this.queues.length <= queue) {
      const rings = new DriverQueue(this.memory, this.allocator, { size, eventIdx: true });
      this.queues.push({ rings, bell: new EventFd(), interrupt: new EventFd() });
    }
    await link.activate({
      features: features | RingFeature.Version1 | RingFeature.EventIdx,
      regions: [this.region],
      trapAddress: 0,
      queues: this.queues.map(({ rings, bell, interrupt }, index) => {
        return { ...rings.config, index, bellFd: bell.fd, interruptFd: interrupt.fd };
      }),
    });
  }

  /** One request from here, for setting up before the first `run`. */
  async request(chain: ChainBuilder): Promise<UsedChain> {
    const { rings, bell, interrupt } = this.queues.at(-1)!;
    rings.publish(chain);
    bell.signal();
    for (;;) {
      const used = rings.nextUsed();
      if (used) return used;
      let watcher: Disposable | undefined;
      await new Promise<void>((wake) => (watcher = interrupt.listen(wake)));
      watcher?.[Symbol.dispose]();
    }
  }

  /** Lays out a workload's chains. The function that it gives runs them, as often as wanted. */
  prepare(workload: Workload, pid: number): (runMs: number) => Promise<LoadFigures> {
    const { request, depth, place, status, data, written } = workload;
    const { rings, bell, interrupt } = this.queues.at(-1)!;
    const stamped = data === undefined ? undefined : request.buffers[data]!;
    for (let slot = 0; slot < depth; slot++) {
      const head = rings.place(request);
      const buffers = rings.table.follow(head);
      const find = (spot?: Spot): number => (spot ? buffers[spot[0]]!.address + spot[1] : 0);
      const spots = {
        placeAt: find(place?.at),
        statusAt: find(status),
        dataAt: find([data ?? 0, 0]),
      };
      this.memory.write(Plan.size + slot * Slot.size, Slot.encode({ ...spots, head, written }));
    }
    const plan = {
      ...{ availableAt: rings.config.availableRing, usedAt: rings.config.usedRing },
      ...{ places: place?.count ?? 1, placeStep: place?.step, size: rings.config.size, depth, pid },
      spins: workload.spins ? 1 : 0,
      stamps: stamped ? (stamped.data ? 2 : 1) : 0,
      stampsEach: (stamped?.length ?? 0) / STAMP_BYTES,
    };
    return async (runMs) => {
      this.memory.write(0, Plan.encode({ ...plan, warmUpMs: WARM_UP_MS, runMs }));
      const printed = await output([cProgram('ring-load')], [this.fd, bell.fd, interrupt.fd]);
      return JSON.parse(printed) as LoadFigures;
    };
  }

  [Symbol.dispose](): void {
    for (const { bell, interrupt } of this.queues) {
      bell[Symbol.dispose]();
      interrupt[Symbol.dispose]();
    }
    this.memory[Symbol.dispose]();
    closeSync(this.fd);
  }
}
