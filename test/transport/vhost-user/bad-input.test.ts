import { closeSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { BelltrapError } from 'belltrap';
import { parseRequest } from '../../../src/transport/vhost-user/back-end/requests.js';
import { bit, captureWarnings, eventually, FEATURES, FrontEnd } from '../../helpers/vhost.js';
import { Guest, holdings, MEMORY, R, region, serve, table } from '../../helpers/vhost.js';
import { u32, u64, USER_BASE } from '../../helpers/vhost.js';
import { echo, echoDevice } from './echo-device.js';

/** Runs `abuse`, and checks that it leaves nothing behind and that the next front end is served. */
async function survives(abuse) {
  const warnings = captureWarnings();
  const { socket } = await serve(echoDevice().definition);
  const before = holdings();
  {
    using guest = new Guest();
    await abuse(socket, guest);
  }
  let said;
  {
    using guest = new Guest();
    using next = await FrontEnd.attach(socket, guest);
    said = [...warnings];
    expect(await echo(await next.start(guest.queue(0)), 'next')).toBe('next');
  }
  await eventually(() => expect(holdings()).toEqual(before));
  return said;
}

const ring = (...places) => Buffer.concat([u32(1, 0), u64(...places, 0)]);
const slot = (...place) => Buffer.concat([u64(0), region(...place)]);
const inflight = (size, queues, slots) =>
  Buffer.concat([u64(size, 0), u32(queues | (slots << 16), 0)]);

/** What is sent while ring 0 runs, how many descriptors go with it, and the cause to be named. */
const REFUSED = [
  ['an unknown request', 99, u64(0), 1, /request 99 .*unknown/],
  ['a request of a feature not offered', 22, u64(0, 0, 0, 0), 0, /request 22/],
  ['a short payload', R.NUM, u32(1), 0, /SET_VRING_NUM.*4 bytes, and takes 8/],
  ['a long payload', R.SET_OWNER, u64(0), 0, /8 bytes, and takes 0/],
  ['a missing descriptor', R.CALL, u64(1), 0, /0 descriptors, and takes 1/],
  ['a surplus descriptor', R.CALL, u64(0x101), 1, /1 descriptors, and takes 0/],
  ['a table that lacks a descriptor', R.SET_MEM_TABLE, table(region(0, 4096)), 0, /descriptors/],
  ['a table that claims more', R.SET_MEM_TABLE, u32(2 ** 31, 0), 1, /8 bytes/],
  [
    'overlapping regions',
    R.SET_MEM_TABLE,
    table(region(0, 8192), region(4096, 4096, 0, 0)),
    2,
    /overlaps/,
  ],
  ['an overlapping slot', R.ADD_REGION, slot(MEMORY, 4096, 0, USER_BASE), 1, /address space/],
  ['a region larger than its file', R.ADD_REGION, slot(MEMORY, 2 * MEMORY, 0), 1, /its file/],
  ['an address past 2^53', R.ADD_REGION, u64(0, 2n ** 63n, 4096, 0, 0), 1, /past 2\^53/],
  ['an unknown slot', R.REMOVE_REGION, slot(0, 4096), 0, /is unknown/],
  [
    'a ring outside memory',
    R.ADDR,
    ring(USER_BASE, 4096, USER_BASE),
    0,
    /used ring at 0x1000 is outside/,
  ],
  ['a ring that is not there', R.NUM, u32(4, 16), 0, /no queue 4/],
  ['an odd ring size', R.NUM, u32(1, 24), 0, /power of two/],
  ['a huge ring', R.NUM, u32(1, 2048), 0, /up to 1024/],
  ['a wide base', R.SET_BASE, u32(1, 65_536), 0, /no index/],
  ['resizing a running ring', R.NUM, u32(0, 8), 0, /ring 0 is running/],
  ['a kick before the set-up', R.KICK, u64(0x101), 0, /no SET_VRING_NUM/],
  ['a kick that cannot be waited on', R.KICK, u64(0), 1, /SET_VRING_KICK/],
  ['features not offered', R.SET_FEATURES, u64(FEATURES | bit(34)), 0, /0x400000000 were not/],
  ['protocol features not offered', R.SET_PROTOCOL, u64(bit(3, 8)), 0, /0x100 were not/],
  ['a config write past the end', R.SET_CONFIG, u32(8, 4, 0, 0), 0, /outside a config space/],
  ['a small in-flight region', R.SET_INFLIGHT, inflight(64, 1, 16), 1, /too small/],
  ['too many queues to track', R.SET_INFLIGHT, inflight(MEMORY, 5, 16), 1, /cannot be tracked/],
];

test.each(REFUSED)(
  '%s is refused, or ends the connection',
  async (_, request, payload, count, cause) => {
    const said = await survives(async (socket, guest) => {
      using front = await FrontEnd.attach(socket, guest);
      const queue = await front.start(guest.queue(0));
      const fds = Array(count).fill(guest.fd);
      expect(await front.accepts(request, payload, fds)).toBe(false);
      expect(await echo(queue, 'unharmed')).toBe('unharmed');
      // With no acknowledgement asked for, there is only one way to say no.
      front.send(request, payload, fds);
      await front.hungUp();
    });
    expect(said).toEqual([expect.stringMatching(cause), expect.stringMatching(cause)]);
  },
);

test.each([
  ['an oversized message', u32(R.SET_OWNER, 1, 2 ** 30), 1, /4096 is the most/],
  ['another version', u32(R.GET_FEATURES, 2, 0), 0, /version 2/],
  ['a reply', u32(R.GET_FEATURES, 5, 0), 0, /marked as a reply/],
  ['a flood of descriptors', u32(R.SET_OWNER, 1, 0), 200, /more than 8 descriptors/],
  ['a request before its feature', u32(R.GET_STATUS, 1, 0), 0, /STATUS has not been negotiated/],
  ['a kick before the features', u32(R.KICK, 1, 8, 0x100, 0), 0, /SET_FEATURES must come/],
])('%s ends the connection', async (_, bytes, count, cause) => {
  const said = await survives(async (socket, guest) => {
    using front = new FrontEnd(socket);
    front.write(bytes, Array(count).fill(guest.fd));
    await front.hungUp();
  });
  expect(said).toEqual([expect.stringMatching(cause)]);
});

test.each([
  ['inside a header', u32(R.CALL), /closed inside a message/],
  ['inside a payload', u32(R.CALL, 1, 8, 0), /closed inside a message/],
  ['between messages', undefined, /has gone while its rings were running/],
])('a front end that vanishes %s is named', async (_, bytes, cause) => {
  const said = await survives(async (socket, guest) => {
    using front = await FrontEnd.attach(socket, guest);
    await front.start(guest.queue(0));
    if (bytes) front.write(bytes, [guest.fd]);
  });
  expect(said).toEqual([expect.stringMatching(cause)]);
});

test('a ring that runs past the end of memory does not start', async () => {
  const said = await survives(async (socket, guest) => {
    using front = await FrontEnd.attach(socket, guest);
    await front.must(R.NUM, u32(1, 16));
    await front.must(R.ADDR, ring(USER_BASE, USER_BASE + MEMORY - 4, USER_BASE));
    expect(await front.accepts(R.KICK, u64(0x101))).toBe(false);
  });
  expect(said).toEqual([expect.stringMatching(/the used ring: .* not in guest memory/)]);
});

test('a message may come a byte at a time', async () => {
  using front = new FrontEnd((await serve('rng')).socket);
  for (const byte of u32(R.SET_PROTOCOL, 9, 8, 8, 0)) {
    front.write(Buffer.of(byte));
    await new Promise(setImmediate);
  }
  expect((await front.socket.receive()).payload).toEqual(u64(0));
});

// Words that are likely to get past the first check, and on to the next.
const word = fc.oneof(
  fc.constantFrom(0, 0, 0, 1, 2, 8, 16, 0x100, 4096, MEMORY, USER_BASE / 2 ** 32, 2 ** 32 - 1),
  fc.nat(2 ** 32 - 1),
);
const payloads = fc
  .constantFrom(0, 1, 2, 2, 2, 3, 4, 5, 6, 10, 10, 18, 66)
  .chain((length) => fc.array(word, { minLength: length, maxLength: length }))
  .map((words) => u32(...words));
const messages = fc.record({
  request: fc.nat(44),
  payload: payloads,
  count: fc.constantFrom(0, 0, 1, 2),
});

test('the parser gives a value or one of our errors, for any message', () => {
  const bytes = fc.oneof(payloads, fc.uint8Array({ maxLength: 300 }));
  const outcomes = new Set();
  const parses = ({ request, count }, payload) => {
    try {
      parseRequest({ request, flags: 0, payload, fds: Array(count).fill(0) }, -1n);
      outcomes.add('parsed');
    } catch (error) {
      if (!(error instanceof BelltrapError)) throw error;
      outcomes.add(error.code);
    }
  };
  fc.assert(fc.property(messages, bytes, parses), { numRuns: 5000 });
  expect([...outcomes].sort()).toEqual(['BAD_MESSAGE', 'OUT_OF_RANGE', 'TOO_SHORT', 'parsed']);
});

test('random messages to a running device leave nothing behind', async () => {
  const said = await survives(async (socket) => {
    const session = async (sequence) => {
      using guest = new Guest();
      using front = await FrontEnd.attach(socket, guest);
      const queue = await front.start(guest.queue(0));
      for (const { request, payload, count } of sequence) {
        // Taking REPLY_ACK away would leave nothing to wait for.
        if (request === R.SET_PROTOCOL) continue;
        front.send(request, payload, [guest.fd, queue.error.fd].slice(0, count), 9);
        const reply = await front.socket.receive();
        if (!reply) break;
        reply.fds.forEach((fd) => closeSync(fd));
      }
    };
    const sequences = fc.array(messages, { minLength: 20, maxLength: 30 });
    await fc.assert(fc.asyncProperty(sequences, session), { numRuns: 150 });
  });
  expect(said.filter((line) => /undefined|not a function/.test(line))).toEqual([]);
});
