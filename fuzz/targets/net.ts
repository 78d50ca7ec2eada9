// A guest's frames and control commands, a far side's headers, and the bytes of a stream socket.
import { FrameLength, FrameReader } from '../../devices/net/frame-reader.js';
import type { NetPort } from '../../devices/net/index.js';
import { netDevice } from '../../devices/net/net-device.js';
import { Ack, Gso, Header, MAX_FRAME, MIN_FRAME } from '../../devices/net/protocol.js';
import { Condition } from '../../src/base/condition.js';
import { defineDevice } from '../../src/device/define-device.js';
import { DeviceRange } from '../../src/memory/device-range.js';
import { copyFromRanges, copyToRanges } from '../../src/memory/ranges.js';
import { chain } from '../../src/testing/chain-builder.js';
import { TestDriver } from '../../src/testing/test-driver.js';
import type { Random } from '../random.js';
import { check, type OpenTarget } from '../target.js';

/** One good command of each kind, in hexadecimal. */
const COMMANDS = [
  ...['000000', '000501', '0100 01000000 525400000001 00000000', '0101 525400000002'],
  ...['0200 2c01', '0300', '0400 0200', '0500 8200000000000000'],
].map((text) => Buffer.from(text.replaceAll(' ', ''), 'hex'));
const room = [DeviceRange.wrap(Buffer.alloc(MAX_FRAME))];

function cutStream(random: Random): string {
  const frames = Array.from({ length: 4 }, () => {
    const bytes = random.bytes(FrameLength.size + random.below(40));
    FrameLength.write(bytes, 0, bytes.length - FrameLength.size);
    return bytes;
  });
  let rest = random.mutate(Buffer.concat(frames));
  const reader = new FrameReader({
    read(ranges) {
      const count = copyToRanges(ranges, rest.subarray(0, 1 + random.below(50)));
      rest = rest.subarray(count);
      return count;
    },
  });
  for (let calls = 0; !reader.ended; calls++) {
    check(calls < 1000, 'the reader does not get to the end');
    reader.next(room);
  }
  return 'stream';
}

function packet(random: Random): Buffer {
  const gsoType = random.pick(Object.values(Gso));
  const header = Header.encode({
    flags: random.below(3),
    gsoType,
    gsoSize: 100,
    checksumStart: 14,
  });
  return random.mutate(Buffer.concat([header, random.bytes(random.below(600))]), 0, Header.size);
}

/** Checks what the guest sends, and sends it back. */
function loopback(): NetPort & { readonly waiting: Buffer[]; readonly changed: Condition } {
  const [waiting, changed] = [[] as Buffer[], new Condition()];
  return {
    waiting,
    changed,
    receive: (ranges) => waiting[0] && copyToRanges(ranges, waiting.shift()!),
    send(ranges) {
      waiting.push(copyFromRanges(ranges));
      changed.notify();
      return true;
    },
    readable: (signal) => changed.until(() => waiting.length > 0, signal),
    writable: () => Promise.resolve(),
  };
}

export const open: OpenTarget = async () => {
  const port = loopback();
  const card = netDevice({ ports: [port], hasHeader: true }, { numQueues: 4, queueSize: 16 });
  const driver = await TestDriver.start(defineDevice(() => card));
  const drain = async (): Promise<void> => {
    for await (const { written, writable } of driver.completions(0))
      check(written <= writable.length, 'more was written than fits');
  };
  void drain();

  const command = async (random: Random): Promise<string> => {
    const request = chain().readable(random.mutate(random.pick(COMMANDS)));
    const { data } = await driver.request('control', request.writable(1).cutAt(random.below(8)));
    // Whatever a driver can set, a snapshot must be able to bring back.
    await card.state!.restore(JSON.parse(JSON.stringify(card.state!.save())));
    return data[0] === Ack.Ok ? 'command done' : 'command refused';
  };
  const frame = async (random: Random): Promise<string> => {
    while (driver.queue(0).freeDescriptors > 0)
      driver.submit(0, chain().writable(1 + random.below(400)));
    if (port.waiting.length < 8) port.waiting.push(packet(random));
    port.changed.notify();
    const [bytes, before] = [packet(random), (await driver.counters()).tx_frames];
    await driver.request(1, chain().readable(bytes).writable(1).cutAt(random.below(30)));
    if ((await driver.counters()).tx_frames === before) return 'malformed';
    check(bytes.length >= Header.size + MIN_FRAME, 'a runt was sent');
    return 'sent';
  };
  return {
    run: (random) => random.pick([cutStream, command, frame])(random),
    close: () => driver[Symbol.asyncDispose](),
  };
};
