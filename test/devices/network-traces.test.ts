import { expect, test } from 'vitest';
import { DeviceRange, defineDevice } from 'belltrap';
import { frameBackend, netDevice } from 'belltrap/devices/net';
import { decodePacket } from '../../devices/vsock/trace.js';
import { TracedBytes } from '../../src/device/traced-request.js';
import { frame, NetGuest, netHeader } from '../helpers/net.js';
import { encode, Op } from '../helpers/vsock.js';

const NONE = Buffer.alloc(0);
function request(queue, readable, writable = NONE) {
  const part = (bytes) => new TracedBytes([DeviceRange.wrap(bytes)]);
  return { queue, readable: part(readable), writable: part(writable), written: writable.length };
}

test('a trace of net has each frame whole, however many buffers it took', async () => {
  const card = netDevice(frameBackend((sent) => sent));
  await NetGuest.start(defineDevice(() => card));
  const packet = Buffer.concat([netHeader({ gso: 1, gsoSize: 100 }).fill(2, 10, 11), frame(300)]);
  const words = '0x88b5 52:54:00:00:00:01 > 52:54:00:00:00:02, 300 bytes in segments of 100';
  expect(card.trace(request(1, packet))).toEqual({ what: `send ${words}`, frame: frame(300) });
  expect(card.trace(request(0, NONE, packet.subarray(0, 200))).frame).toBeUndefined();
  const last = card.trace(request(0, NONE, packet.subarray(200)));
  expect(last).toEqual({ what: `receive ${words}`, frame: frame(300) });
  const command = card.trace(request(2, Buffer.of(4, 0, 9, 0), Buffer.of(1)));
  expect(command).toEqual({ what: 'control pairs 0', result: 'refused' });
});

test('a trace of vsock names both ends', () => {
  const sent = (packet) => decodePacket(request(1, encode({ from: 9, to: 80, ...packet }))).what;
  expect(sent({ op: Op.data, data: 'abc' })).toBe('42:9 > 2:80 data +3');
  expect(sent({ op: Op.shutdown, flags: 2 })).toBe('42:9 > 2:80 shutdown send');
  expect(decodePacket(request(2, NONE, Buffer.alloc(4))).what).toBe('transport reset');
});
