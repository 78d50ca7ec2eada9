import { defineDevice, DeviceType, HostFile, option, WritableChain } from 'belltrap';

/** A request may get less than it asks for (virtio 1.2, section 5.4.6.2). */
const MAX_BYTES = 65_536;

const src = option.path({ description: 'where entropy comes from', default: '/dev/urandom' });

export default defineDevice({ description: 'An entropy source', options: { src } }, (options) => {
  const source = HostFile.open(options.src, { readOnly: true });
  const counters = { entropy_bytes: 0 };
  return {
    type: DeviceType.Entropy,
    queues: ['request'],
    counters,
    async run(device) {
      for await (const desc of device.takeStream(0)) {
        using reply = WritableChain.from(desc);
        reply.addWritten(await source.read(reply.take(Math.min(desc.writableBytes, MAX_BYTES))));
        counters.entropy_bytes += reply.written;
      }
    },
    close: () => source.close(),
  };
});
