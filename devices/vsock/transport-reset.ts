import { type DescChain, type DescChainStream, WritableChain } from 'belltrap';
import { Event, TRANSPORT_RESET } from './protocol.js';

/**
 * Tells the driver that its connections are gone (virtio 1.2, section 5.10.6.6), and resolves once
 * it has acted on that: a connection made sooner would be shut down with the old ones. The only sign
 * is that it gives the event's buffer back, so the queue's other buffers are held until then.
 */
export async function sendTransportReset(
  events: DescChainStream,
  onSent: () => void,
): Promise<void> {
  for await (const desc of events) {
    if (desc.writableBytes < Event.size) {
      desc[Symbol.dispose]();
      continue;
    }
    const others: DescChain[] = [];
    for (let other = events.tryNext(); other; other = events.tryNext()) others.unshift(other);
    WritableChain.fromIgnoringReadable(desc).writeValue(Event, { id: TRANSPORT_RESET });
    desc[Symbol.dispose]();
    onSent();
    await events.wait();
    for (const other of others) other.putBack();
    return;
  }
}
