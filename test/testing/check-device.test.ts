import { readdirSync } from 'node:fs';
import { createServer } from 'node:net';
import { defineDevice, ReadableChain, WritableChain } from 'belltrap';
import { checkDevice } from 'belltrap/testing';
import { expect, onTestFinished, test } from 'vitest';
import { Blk, header, makeImage } from '../helpers/block.js';
import { ROOT } from '../helpers/process.js';
import { scratch } from '../helpers/scratch.js';

const WINDOW = { address: 1 << 25, size: 1 << 24 };
const words = (...values) => Buffer.from(Uint32Array.from(values).buffer);

const BUILT_IN = {
  balloon: () => ({ options: { freePageReporting: true }, samples: [{ readable: words(12_000) }] }),
  block: () => ({
    options: { path: makeImage(1 << 20, 'data'), numQueues: 2 },
    samples: [
      { readable: header(Blk.In), writable: 513 },
      { queue: 1, readable: Buffer.concat([header(Blk.Out, 9)], 528), writable: 1 },
    ],
  }),
  console: () => ({ options: { mode: 'null' }, samples: [{ queue: 1, readable: 'some text' }] }),
  fs: () => ({
    options: { tag: 'share', memory: '1M' },
    samples: [
      { queue: 1, readable: words(56, 26, 1, 0, 0, 0, 0, 0, 0, 0, 7, 36, 0, 0), writable: 80 },
    ],
  }),
  mem: () => ({
    options: WINDOW,
    samples: [{ readable: words(3, 0, 1 << 25, 0, 1, 0), writable: 10 }],
  }),
  net: () => {
    const stream = `${scratch()}/sink`;
    const server = createServer((peer) => peer.on('error', () => {}).resume()).listen(stream);
    onTestFinished(() => void server.close());
    const samples = [
      { queue: 'transmit0', readable: Buffer.alloc(72) },
      { queue: 'control', readable: Buffer.concat([Buffer.of(1, 0), words(0, 0)]), writable: 1 },
    ];
    return { options: { stream }, samples };
  },
  pmem: () => ({
    options: { ...WINDOW, file: makeImage(1 << 24) },
    samples: [{ readable: words(0), writable: 4 }],
  }),
  rng: () => ({ samples: [{ writable: 32, essence: (reply) => reply.written }] }),
  vsock: () => ({
    options: { cid: 3, socket: `${scratch()}/vsock` },
    samples: [{ queue: 'transmit', readable: words(3, 0, 2, 0, 1, 1, 0, 0x3_0001, 0, 0, 0) }],
  }),
};

test.for(readdirSync(`${ROOT}devices`))('the %s device passes', async (name) => {
  const { default: definition } = await import(`../../devices/${name}/index.ts`);
  await expect(checkDevice(definition, BUILT_IN[name]())).resolves.toBeUndefined();
});

const serving = (handler) =>
  defineDevice(() => ({
    type: 42,
    queues: ['q'],
    run: (device) => device.takeStream(0).forEach(handler),
  }));
const samples = [{ readable: 'abcd', writable: 4 }];

test('a device that depends on where descriptors end fails', async () => {
  const firstRangeOnly = serving((desc) => {
    const range = ReadableChain.from(desc).next();
    if (range) WritableChain.fromIgnoringReadable(desc).write(range.bytes());
  });
  await expect(checkDevice(firstRangeOnly, { samples })).rejects.toThrow(
    /on odd framings: sample 0/,
  );
});

test('a device that a short request crashes fails', async () => {
  const trusting = serving((desc) => void ReadableChain.from(desc).readToEnd().readUInt32LE());
  await expect(checkDevice(trusting, { samples })).rejects.toThrow(
    /on odd requests: the device stopped/,
  );
});
