// What a virtio transport is built from, and a guest that reads and writes its registers at random.
import { readdirSync } from 'node:fs';
import { field } from '../../src/base/field.js';
import { struct } from '../../src/base/struct.js';
import { ConfigSpace } from '../../src/device/config-space.js';
import { defineDevice } from '../../src/device/define-device.js';
import { DeviceHost } from '../../src/device/device-host.js';
import { createMemfd } from '../../src/sys/memfd.js';
import { LocalLink } from '../../src/transport/local-link.js';
import type { Access } from '../../src/vmm/bus/bus.js';
import { IoManager } from '../../src/vmm/bus/io-manager.js';
import { SharedLine } from '../../src/vmm/interrupts/shared-line.js';
import type { VirtioHost, VirtioSlot, VirtioTransport } from '../../src/vmm/virtio/virtio-host.js';
import type { Random } from '../random.js';
import { check, type Target } from '../target.js';

export const BASE = 0xc000_0000;
const MEMORY_BYTES = 0x1_0000;

/** A register's offset, its size, and the value that brings the device a step closer to running. */
export type Step = readonly [offset: number, size: number, value: number];

/** Something that a guest can read and write. */
export interface Space {
  read(address: number, data: Uint8Array): Access;
  write(address: number, data: Uint8Array): Access;
}

export interface Rig {
  readonly transport: VirtioTransport;
  /** Each gives a place that is worth touching. */
  readonly places: readonly ((random: Random) => [Space, number])[];
}

const definition = defineDevice(() => ({
  type: 42,
  queues: ['first', 'second'],
  config: new ConfigSpace(struct({ word: field.u32 }), {}, { writable: ['word'] }),
  run: (device) => device.takeStream(0).forEach(() => undefined),
}));

/** `bringUp` makes the device run, unless the guest's other accesses get in its way. */
export async function transportTarget(
  bringUp: readonly Step[],
  make: (slot: VirtioSlot, host: VirtioHost) => Rig,
): Promise<Target> {
  const link = new LocalLink(await DeviceHost.open(definition, {}, 'fuzz'));
  const regions = [{ guestAddress: 0, size: MEMORY_BYTES, fd: createMemfd('fuzz', MEMORY_BYTES) }];
  const descriptors = readdirSync('/proc/self/fd').length;
  let bindings = 0;
  const bind = (): Disposable => (bindings++, { [Symbol.dispose]: () => bindings-- });
  const interrupts = { setLine: () => undefined, sendMessage: () => undefined, bind };
  return {
    async run(random) {
      const { mmio } = new IoManager();
      let outcome = 'idle';
      const report = (event: string): void => {
        if (event === 'activated') outcome = event;
      };
      const interrupt = new SharedLine(interrupts, 17).connect();
      const { transport, places } = make(
        { id: 'fuzz', link, address: BASE, line: 17, interrupt },
        { mmio, interrupts, regions, trapWrites: bind, report },
      );
      const noise = random.pick([8, 3, 2]);
      for (const step of [...bringUp, ...Array<undefined>(8)]) {
        while (random.oneIn(step ? noise : 2)) await touch(random, ...random.pick(places)(random));
        if (!step) continue;
        const [offset, size, value] = step;
        await mmio.write(
          BASE + offset,
          littleEndian(random.oneIn(40) ? random.nasty() : value, size),
        );
      }
      await transport.device.reset();
      transport[Symbol.dispose]();
      check(bindings === 0, 'a trap or an interrupt route has outlived its device');
      return outcome;
    },
    async close() {
      await link[Symbol.asyncDispose]();
      // The watchdog's thread has a few.
      check(readdirSync('/proc/self/fd').length < descriptors + 16, 'descriptors have leaked');
    },
  };
}

export function littleEndian(value: number, size: number): Uint8Array {
  return new Uint8Array(Uint32Array.of(value, value).buffer, 0, size);
}

function touch(random: Random, space: Space, address: number): Access {
  const size = random.pick([1, 2, 2, 4, 4, 4, 4, 8, 3]);
  const at = random.oneIn(6) ? address : address - (address % size);
  return random.oneIn(3)
    ? space.read(at, new Uint8Array(size))
    : space.write(at, littleEndian(random.nasty(), size));
}
