import type { Tracer } from '../../device/tracer.js';
import type { TraceRequest, TraceResponse } from '../../generated/virtio_device.js';
import type { ResponseStream } from './rpc-server.js';

/** Serves one `Trace` call. A client that is behind loses events, and is told how many. */
export function serveTrace(
  tracer: Tracer,
  { frames }: TraceRequest,
  stream: ResponseStream<TraceResponse>,
): void {
  let behind = false;
  const watching = tracer.watch({
    wantsFrames: frames,
    send(events, dropped) {
      if (behind) return false;
      const requests = events.map((event) => ({ ...event, timeUs: BigInt(event.timeUs) }));
      behind = !stream.write({ requests, dropped: BigInt(dropped) });
      if (behind) stream.once('drain', () => (behind = false));
      return true;
    },
  });
  stream.once('cancelled', () => watching[Symbol.dispose]());
}
