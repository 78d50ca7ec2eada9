import { messageOf } from '../../base/errors.js';
import { INQUIRY_MS } from './departure.js';
import type { Link } from './link.js';
import type { Listener } from './listener.js';

/**
 * A link can break between the source's `go` and the answer, and then only the destination knows
 * who has the guest. So it goes on listening until the source has heard, or has had time to ask.
 */
export class Witness implements Disposable {
  private readonly links = new Set<Link>();
  private timer: NodeJS.Timeout | undefined;
  private decide!: (failure: { reason: string } | undefined) => void;
  private readonly failure = new Promise<{ reason: string } | undefined>(
    (decide) => (this.decide = decide),
  );

  /** It takes over the listener, and the link that the offer with this `id` came by. */
  constructor(
    private readonly listener: Listener,
    private readonly first: Link,
    id: string,
  ) {
    this.links.add(first);
    listener.onCall = (link, { inquiry }) => {
      if (inquiry !== id) return link[Symbol.dispose]();
      // If it is still waiting for `go`, that is not going to come.
      first.cut('the source has lost it');
      void this.tell(link);
    };
  }

  /** The guest is here. Resolves when the source has heard, or cannot by the first link. */
  arrived(): Promise<void> {
    return this.conclude(undefined);
  }

  /** The guest will never run here, and its locks are free. */
  failed(error: unknown): Promise<void> {
    return this.conclude({ reason: messageOf(error) });
  }

  [Symbol.dispose](): void {
    clearTimeout(this.timer);
    this.listener[Symbol.dispose]();
    for (const link of this.links) link[Symbol.dispose]();
  }

  private conclude(failure: { reason: string } | undefined): Promise<void> {
    this.decide(failure);
    this.timer = setTimeout(() => this[Symbol.dispose](), INQUIRY_MS);
    return this.tell(this.first);
  }

  private async tell(link: Link): Promise<void> {
    this.links.add(link);
    const failure = await this.failure;
    const heard = await link.sayLast(failure ? { failure: failure.reason } : { arrived: {} });
    if (heard) this[Symbol.dispose]();
    link[Symbol.dispose]();
    this.links.delete(link);
  }
}
