import { ConfigSpace, defineDevice, field, ReadableChain, struct, WritableChain } from 'belltrap';
import { chain } from 'belltrap/testing';

export const saying = (text) => chain().readable(text).writable(32);
export const echo = async (queue, text) => String((await queue.request(saying(text), 30_000)).data);

/** Echoes on four queues, and notes what happens to it. A request that says 'slow' waits for `gate`. */
export function echoDevice() {
  const layout = struct({ fixed: field.u32, mode: field.u32 });
  const config = new ConfigSpace(layout, { fixed: 7 }, { writable: ['mode'] });
  const seen = { history: [], requests: [], config, open: undefined };
  const gate = new Promise((resolve) => (seen.open = resolve));
  const note = (what) => () => void seen.history.push(what);
  async function answer(desc) {
    const request = ReadableChain.from(desc);
    const text = String(request.readToEnd());
    seen.requests.push(text);
    if (text === 'slow') await gate;
    if (text === 'crash') throw new Error('a fault in the device');
    WritableChain.fromReadable(request).writeAll(Buffer.from(text));
  }
  const definition = defineDevice(() => ({
    ...{ type: 42, features: 3n, queues: ['a', 'b', 'c', 'd'], config },
    ...{ reset: note('reset'), pause: note('pause'), resume: note('resume') },
    async run(device) {
      seen.history.push(`${device.cause} ${device.features & 3n}`);
      await Promise.all([0, 1, 2, 3].map((index) => device.takeStream(index).forEach(answer)));
    },
  }));
  return Object.assign(seen, { definition });
}
