import {
  defineDevice,
  DeviceType,
  formatSize,
  option,
  ReadableChain,
  UsageError,
  WritableChain,
} from 'belltrap';
import { type Geometry, PluggableRegion } from './pluggable-region.js';
import { Request, RequestType, Response, ResponseType } from './protocol.js';
import { decodeRequest } from './trace.js';

/** 8 TiB, at the default block size. */
const MAX_BLOCKS = 2 ** 22;

const options = {
  address: option.size({ description: "where the region is in the guest's memory" }),
  size: option.size({ description: 'the most that can be plugged', min: 1 }),
  requestedSize: option.size({ description: 'how much to plug at first', default: 0 }),
  blockSize: option.size({ description: 'the unit of plugging', min: 4096, default: 2 ** 21 }),
};

function checkGeometry({ address, size, blockSize }: Geometry): void {
  if (!Number.isInteger(Math.log2(blockSize))) {
    throw new UsageError('the block size must be a power of two');
  }
  if (address % blockSize !== 0 || size % blockSize !== 0) {
    throw new UsageError(`the address and the size must be multiples of ${formatSize(blockSize)}`);
  }
  if (size / blockSize > MAX_BLOCKS || !Number.isSafeInteger(address + size)) {
    throw new UsageError(`the region must have at most ${MAX_BLOCKS} blocks, and end below 2^53`);
  }
}

export default defineDevice(
  { description: 'Memory that comes and goes', options, example: '--address 4G --size 8G' },
  ({ requestedSize, ...geometry }, { checkpoint }) => {
    checkGeometry(geometry);
    const region = new PluggableRegion(geometry);
    region.request(requestedSize);
    const counters = { plug_ops: 0, unplug_ops: 0, refused_requests: 0 };

    return {
      type: DeviceType.Memory,
      queues: [{ name: 'request', maxSize: 128 }],
      config: region.config,
      trace: decodeRequest,
      counters() {
        const { requestedSize: requested, pluggedSize: plugged } = region.config.values;
        return { requested_bytes: requested, plugged_bytes: plugged, ...counters };
      },
      async run(device) {
        let replayed = device.cause === 'recovery';
        for await (const desc of device.takeStream('request')) {
          using reply = WritableChain.fromIgnoringReadable(desc);
          const whole = desc.readableBytes >= Request.size && desc.writableBytes >= Response.size;
          const request = whole ? ReadableChain.from(desc).readValue(Request) : undefined;
          const answer = request && (await region.answer(request, device.memory, replayed));
          replayed = false;
          if (answer?.type !== ResponseType.Ack) {
            counters.refused_requests++;
          } else if (request?.type !== RequestType.State) {
            counters[request?.type === RequestType.Plug ? 'plug_ops' : 'unplug_ops']++;
            await checkpoint();
          }
          reply.write(Response.encode(answer ?? { type: ResponseType.Error }));
        }
      },
      state: { save: () => region.save(), restore: (saved) => region.restore(saved) },
      commands: {
        async resize(argument) {
          region.request((Object(argument) as { size?: unknown }).size);
          await checkpoint();
        },
      },
    };
  },
);
