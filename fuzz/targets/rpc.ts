// A real, confined block process gets calls in any order, with any values, and bytes that are no call.
import { closeSync, openSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { Client, credentials } from '@grpc/grpc-js';
import { codeOf, messageOf } from '../../src/base/errors.js';
import { launchDevice } from '../../src/component/launch-device.js';
import type { VirtioDeviceClient } from '../../src/transport/grpc/grpc-link.js';
import { virtioDevice } from '../../src/transport/grpc/messages.js';
import type { Random } from '../random.js';
import { check, type OpenTarget } from '../target.js';

const MEMORY_BYTES = 0x8000;
const REFUSALS = ['INVALID_ARGUMENT', 'FAILED_PRECONDITION', 'UNIMPLEMENTED'];

/** In an order that works, as long as no value is spoilt. */
function callsOf(
  client: VirtioDeviceClient,
  random: Random,
  path: string,
): (() => Promise<unknown>)[] {
  const number = (good: number): number => (random.oneIn(12) ? random.nasty() : good);
  const big = (good: number): bigint => (random.oneIn(16) ? random.nasty64() : BigInt(good));
  const file = (): object =>
    random.oneIn(16) ? random.pick([{}, { fdName: 'x' }, { path: `${path}~` }]) : { path };
  const region = (): object => ({
    guestAddress: big(0),
    size: big(MEMORY_BYTES),
    fileOffset: big(0),
    file: file(),
  });
  const regions = (): object[] =>
    Array.from({ length: random.pick([1, 1, 1, 1, 1, 0, 2]) }, region);
  const config = (): object => ({
    size: number(8),
    descriptorTable: big(0),
    availableRing: big(0x100),
    usedRing: big(0x200),
    nextAvailable: number(0),
  });
  const state = (): object => ({
    data: random.oneIn(2) ? random.mutate(SAVED) : SAVED,
    queues: [
      {
        index: number(0),
        version: number(1),
        config: config(),
        maxSize: number(8),
        nextUsed: number(0),
        inFlight: random.oneIn(2) ? [] : [number(1)],
      },
    ],
  });
  return [
    () =>
      client.start({
        regions: regions(),
        trapAddress: big(0),
        inflight: random.oneIn(6) ? file() : undefined,
      }),
    () =>
      client.configureQueue({ index: number(0), config: random.oneIn(16) ? undefined : config() }),
    () => client.restoreState({ state: random.oneIn(16) ? undefined : state() }),
    () => client.ready({ features: big(2 ** 32), paused: random.oneIn(6) }),
    () => client.notifyQueue({ queue: number(0) }),
    () => client.readConfig({ offset: number(0), length: number(8) }),
    () => client.writeConfig({ offset: number(0), data: random.bytes(random.below(80)) }),
    () => client.setDirtyLog(random.oneIn(2) ? {} : { file: file(), size: big(random.below(9)) }),
    () => client.updateMemory({ regions: regions() }),
    () =>
      client.command({
        name: random.pick(['resize', 'toString', '']),
        argument: random.pick(['', '{', 'null', '{"size":-1}']),
      }),
    () => client.pause(),
    () => client.saveState(),
    () => client.release({ durable: false }),
    () => client.acquire(),
    () => client.resume(),
    () => client.counters(),
  ];
}

const IMAGE_BYTES = 0x1_0000;
const SAVED = Buffer.from(
  JSON.stringify({ version: 1, type: 2, config: '', state: { size: IMAGE_BYTES } }),
);

export const open: OpenTarget = async (folder) => {
  const [image, path] = [join(folder, 'image'), join(folder, 'memory')];
  writeFileSync(image, Buffer.alloc(IMAGE_BYTES));
  const memory = openSync(path, 'w+');
  const link = await launchDevice('block', { path: image }, { id: 'rpc' });
  const raw = new Client(`unix:${link.path}`, credentials.createInsecure());
  const methods = Object.values(virtioDevice.definition).filter((each) => !each.responseStream);
  const asIs = (bytes: Buffer): Buffer => bytes;
  const garbage = (random: Random): Promise<unknown> =>
    new Promise((done) => {
      raw.makeUnaryRequest(
        random.pick(methods).path,
        asIs,
        asIs,
        random.bytes(random.below(12)),
        done,
      );
    });
  return {
    async run(random) {
      const ram = Buffer.alloc(MEMORY_BYTES);
      writeSync(
        memory,
        Buffer.concat([random.mutate(ram.subarray(0, 0x108)), ram], MEMORY_BYTES),
        0,
        MEMORY_BYTES,
        0,
      );
      const calls = callsOf(link.client, random, path);
      let refused = 0;
      for (const inOrder of calls) {
        if (random.oneIn(20)) await garbage(random);
        await (random.oneIn(10) ? random.pick(calls) : inOrder)().catch((error: unknown) => {
          check(
            REFUSALS.includes(codeOf(error) ?? ''),
            `a call got ${codeOf(error)!}: ${messageOf(error)}`,
          );
          refused++;
        });
      }
      // Whatever came before, the device can start afresh.
      await link.reset();
      await link.acquire();
      return refused > calls.length / 3 ? 'mostly refused' : 'mostly taken';
    },
    async close() {
      raw.close();
      await link[Symbol.asyncDispose]();
      closeSync(memory);
    },
  };
};
