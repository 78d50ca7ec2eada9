// Does nothing with each request, through the public API: what is left is the runtime's cost.
import { defineDevice, DeviceType, WritableChain } from 'belltrap';

export default defineDevice(() => ({
  type: DeviceType.Block,
  queues: [{ name: 'request', maxSize: 512 }],
  async run(device) {
    for await (const desc of device.takeStream(0)) {
      using reply = WritableChain.fromIgnoringReadable(desc);
    }
  },
}));
