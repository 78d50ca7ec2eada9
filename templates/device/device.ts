import { defineDevice, DeviceType, option, WritableChain } from 'belltrap';

const options = {
  phrase: option.text({ description: 'what the guest reads', default: 'hello from TypeScript' }),
};

// An entropy device that is not random at all. Linux shows it as /dev/hwrng.
export default defineDevice({ description: 'Repeats a phrase', options }, ({ phrase }) => ({
  type: DeviceType.Entropy,
  queues: ['request'],
  async run(device) {
    for await (const desc of device.takeStream('request')) {
      using reply = WritableChain.from(desc);
      const length = Math.min(reply.remainingBytes, 4096);
      reply.write(Buffer.alloc(length, `${phrase}\n`));
    }
  },
}));
