import { chain, TestQueue } from 'belltrap/testing';
import { expect, test, vi } from 'vitest';
import { Tracer } from '../../src/device/tracer.js';
import { RequestMeter } from '../../src/queue/request-meter.js';

function serve(queue, meter, count) {
  for (let i = 0; i < count; i++) {
    queue.publish(chain().readable('abc').writable(1));
    using desc = queue.queue.pop();
    meter.taken(desc);
    meter.returned(0, desc);
    desc[Symbol.dispose]();
    queue.nextUsed();
  }
}

test('what a watcher cannot take is counted, never queued', async () => {
  using queue = new TestQueue();
  const meter = new RequestMeter();
  const decode = vi.fn(({ readable }) => ({ what: String(readable.slice(0, 2)) }));
  const seen = { events: 0, dropped: 0, refusals: 1 };
  const send = (events, dropped) => {
    if (seen.refusals-- > 0) return false;
    seen.events += events.length;
    seen.dropped += dropped;
    return true;
  };
  const watching = new Tracer(meter, decode).watch({ wantsFrames: false, send });
  for (let burst = 0; burst < 20; burst++) await serve(queue, meter, 100);
  await vi.waitFor(() => expect(seen).toMatchObject({ events: 0, dropped: 2000 }));
  expect(decode).toHaveBeenCalledTimes(500);
  serve(queue, meter, 3);
  await vi.waitFor(() => expect(seen.events).toBe(3));
  watching[Symbol.dispose]();
  serve(queue, meter, 3);
  expect(decode).toHaveBeenCalledTimes(503);
  expect(meter.counters()).toMatchObject({ bytes_in: 3 * 2006, bytes_out: 0 });
});
