// A user's device, for --component: an entropy source that only ever gives one byte.
import { defineDevice, DeviceType, option, WritableChain } from 'belltrap';

const fillByte = option.integer({ description: 'the byte to give', default: 0 });

export default defineDevice({ options: { fillByte } }, (options) => ({
  type: DeviceType.Entropy,
  queues: ['request'],
  async run(device) {
    for await (const desc of device.takeStream(0)) {
      const reply = WritableChain.from(desc);
      for (const range of reply) reply.addWritten(range.bytes().fill(options.fillByte).length);
      reply[Symbol.dispose]();
    }
  },
}));
