import type { Event } from '../../generated/virtio_device.js';
import type { ResponseStream } from './rpc-server.js';

/** Events that say the same replace each other, which bounds what a stalled client costs. */
function keyOf({ interrupt, fault, ...other }: Event): string {
  if (interrupt) return `interrupt ${interrupt.queue}`;
  return fault ? `fault ${fault.queue ?? ''}` : Object.keys(other).join();
}

class Subscriber {
  private readonly waiting = new Map<string, Event>();
  private blocked = false;

  constructor(private readonly stream: ResponseStream<Event>) {}

  send(event: Event): void {
    if (this.blocked) {
      this.waiting.set(keyOf(event), event);
    } else if (!this.stream.write(event)) {
      this.blocked = true;
      this.stream.once('drain', () => this.catchUp());
    }
  }

  private catchUp(): void {
    const events = [...this.waiting.values()];
    this.waiting.clear();
    this.blocked = false;
    for (const event of events) this.send(event);
  }
}

/** The `Events` streams of one device. What happens while there are none goes to the first. */
export class EventFeed {
  private readonly subscribers = new Set<Subscriber>();
  private readonly unheard = new Map<string, Event>();

  subscribe(stream: ResponseStream<Event>): void {
    const subscriber = new Subscriber(stream);
    this.subscribers.add(subscriber);
    stream.once('cancelled', () => this.subscribers.delete(subscriber));
    for (const event of this.unheard.values()) subscriber.send(event);
    this.forget();
  }

  publish(event: Event): void {
    if (this.subscribers.size === 0) this.unheard.set(keyOf(event), event);
    for (const subscriber of this.subscribers) subscriber.send(event);
  }

  /** Drops what nobody has heard. */
  forget(): void {
    this.unheard.clear();
  }
}
