import { defineDevice, DeviceType, option, WritableChain } from 'belltrap';

const options = {
  phrase: option.text({ description: 'what the guest reads', default: 'hello from TypeScript' }),
};

// An entropy device that is not random at all. Linux shows it as /dev/hwrng.
export default defineDevice({ description: 'Repeats a phrase', options }, ({ phrase }) => ({
  type: DeviceType.Entropy,
  queues: ['request'],
  async run(device) {
    const line = Buffer.from(`${phrase}\n`);
    for await (const desc of device.takeStream('request')) {
      using reply = WritableChain.from(desc);
      do reply.write(line);
      while (reply.remainingBytes >= line.length);
    }
  },
}));
