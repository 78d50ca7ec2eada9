// A network on which every address answers ARP, and nothing else happens.
import { defineDevice, DeviceType, ReadableChain, WritableChain } from 'belltrap';

const HEADER = 12;
const MAC = Buffer.from('2e00000000fe', 'hex');

function replyTo(frame) {
  if (frame.readUInt16BE(12) !== 0x0806) return undefined;
  const part = (start, end) => frame.subarray(start, end);
  const ethernet = [part(6, 12), MAC, part(12, 14)];
  const arp = [part(14, 21), Buffer.of(2), MAC, part(38, 42), part(22, 32)];
  return Buffer.concat([Buffer.alloc(HEADER), ...ethernet, ...arp]);
}

export default defineDevice(() => ({
  type: DeviceType.Network,
  queues: ['receive', 'transmit'],
  async run(device) {
    const buffers = device.takeStream('receive');
    for await (const desc of device.takeStream('transmit')) {
      const sent = ReadableChain.from(desc);
      const reply = replyTo(sent.readToEnd().subarray(HEADER));
      sent[Symbol.dispose]();
      const buffer = reply && buffers.tryNext();
      if (!buffer) continue;
      const received = WritableChain.from(buffer);
      received.writeAll(reply);
      received[Symbol.dispose]();
    }
  },
}));
