import { closeSync } from 'node:fs';
import { defineDevice, GuestMemory, RingFeature } from 'belltrap';
import { chain } from 'belltrap/testing';
import { expect, onTestFinished, test, vi } from 'vitest';
import { DeviceHost } from '../../src/device/device-host.js';
import { createMemfd } from '../../src/sys/memfd.js';
import { Allocator } from '../../src/testing/allocator.js';
import { DriverQueue } from '../../src/testing/driver-queue.js';
import { DeviceSession } from '../../src/transport/device-session.js';

/** A driver, and processes that keep every chain for the test to return. */
function rig({ holdsChains = false } = {}) {
  const region = { guestAddress: 0, size: 1 << 16, fd: createMemfd('guest', 1 << 16) };
  const inflightFd = createMemfd('inflight', 4096);
  const memory = new GuestMemory([region]);
  onTestFinished(() => [region.fd, inflightFd].forEach((fd) => closeSync(fd)));
  const rings = new DriverQueue(memory, new Allocator(0, region.size), {
    size: 8,
    eventIdx: false,
  });
  const taken = [];
  const keeper = defineDevice(() => ({
    type: 42,
    queues: [{ name: 'q', maxSize: 8, holdsChains }],
    async run(device) {
      for await (const desc of device.takeStream(0)) taken.push(desc);
    },
  }));
  async function start() {
    const session = new DeviceSession(await DeviceHost.open(keeper, {}, 'device'), () => undefined);
    session.start({ regions: [region], trapAddress: 0, queues: [], inflightFd });
    session.configureQueue(0, rings.config);
    await session.ready(RingFeature.Version1, false);
    return session;
  }
  async function offer(session) {
    const head = rings.publish(chain().writable(1));
    session.notifyQueue(0);
    const desc = await vi.waitUntil(() => taken.shift());
    expect(desc.head).toBe(head);
    return desc;
  }
  return { region, rings, start, offer };
}

test('a successor repeats nothing that a process finished before it stopped in good order', async () => {
  const { rings, start, offer } = rig();
  const first = await start();
  (await offer(first))[Symbol.dispose]();
  await first.leave();
  const second = await start();
  (await offer(second))[Symbol.dispose]();
  await second.reset();
  expect(rings.used.index).toBe(2);
});

test('a reset fails while the device may still touch memory', async () => {
  const { start, offer } = rig();
  const session = await start();
  await offer(session);
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => vi.useRealTimers());
  const refused = expect(session.reset()).rejects.toMatchObject({ code: 'BUSY' });
  await vi.advanceTimersByTimeAsync(10_000);
  await refused;
});

test('a chain that is returned while its rings are unmapped is published when they are back', async () => {
  const { region, rings, start, offer } = rig({ holdsChains: true });
  const session = await start();
  const [, held] = [await offer(session), await offer(session)];
  await session.updateMemory([]);
  held[Symbol.dispose]();
  await session.updateMemory([region]);
  expect([rings.nextUsed().head, rings.nextUsed()]).toEqual([held.head, undefined]);
  await session.reset();
});
