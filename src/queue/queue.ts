import type { GuestMemory } from '../memory/guest-memory.js';
import { DescChain } from './desc-chain.js';
import { QueueError } from './errors.js';
import { InflightLog } from './inflight-log.js';
import { INDEX_MASK, passedEvent } from './layout.js';
import { QueueSettings } from './queue-settings.js';
import { checkQueueState, QUEUE_STATE_VERSION, type QueueState } from './queue-state.js';
import { SplitRings } from './split-rings.js';
import { UsedRing } from './used-ring.js';

/** The device's side of a virtqueue. Set it up, make it `ready`, and call `initialize`. */
export class Queue extends QueueSettings {
  /** @internal Its chains are revoked. */
  closed = false;
  /** @internal Chains in the device's hands. */
  held = 0;
  /** @internal Chains added to the used ring since it was last published. */
  unpublished = 0;
  /** @internal Chains known to be pending, without another look at the ring. */
  known = 0;
  /** @internal Called, in place of publishing, when a chain is returned, or with none put back. */
  onReturned: ((chain?: DescChain) => void) | undefined = undefined;
  private mapped: SplitRings | undefined = undefined;
  private log = new InflightLog(new Uint8Array(0));
  private nextAvailable = 0;
  /** Heads in flight that are to be served again, before the ring's. The last comes first. */
  private replay: number[] = [];
  private sinceKick = 0;
  /** While the rings are not in guest memory: what has been returned meanwhile. */
  private stranded: [DescChain, written: number][] | undefined = undefined;

  /** A queue that carries on from `state`, after all the checks that setting one up makes. */
  static restore(state: QueueState, memory: GuestMemory): Queue {
    const queue = new Queue(checkQueueState(state).maxSize);
    const { ready, eventIdx, indirect } = state;
    Object.assign(queue, { ready, eventIdx, indirect }).configure(state);
    if (ready) queue.attach(memory, undefined, state);
    return queue;
  }

  /** Checks the settings against `memory`, and starts to use the rings there. */
  initialize(memory: GuestMemory): void {
    this.attach(memory, undefined, undefined);
  }

  /** @internal A log that is in use knows better than `saved` or the settings where to resume. */
  attach(memory: GuestMemory, log: InflightLog | undefined, saved: QueueState | undefined): void {
    if (!this.ready) throw new QueueError('NOT_READY', 'the driver has not enabled the queue');
    if (this.mapped) throw new QueueError('BAD_STATE', 'the queue is already initialized');
    const rings = new SplitRings(memory, this.config, this.indirect);
    const { used } = rings;
    const { size } = used;
    this.log = log ?? new InflightLog(new Uint8Array(InflightLog.byteLength(size)));
    if (this.log.inUse) {
      this.replay = this.log.recover(size, used.next).reverse();
      this.nextAvailable = (used.next + this.replay.length) & INDEX_MASK;
    } else {
      used.next = saved?.nextUsed ?? used.next;
      this.log.begin(size, used.next, saved?.inFlight ?? []);
      this.replay = saved?.inFlight.toReversed() ?? [];
      this.nextAvailable = this.config.nextAvailable ?? 0;
    }
    this.mapped = rings;
  }

  /** @internal Finds the rings again after guest memory has changed. */
  remap(): void {
    const { memory, used } = this.rings;
    const stranded = (this.stranded ??= []);
    this.mapped = new SplitRings(memory, this.config, this.indirect);
    this.mapped.used.next = used.next;
    this.stranded = undefined;
    for (const [chain, written] of stranded) this.insert(chain, written);
  }

  /** How many chains are waiting. More than the queue holds is a `QueueError`. */
  get length(): number {
    const { available } = this.rings;
    const pending = available.pending(this.nextAvailable);
    if (pending > available.size) {
      throw new QueueError(
        'RING_OVERRUN',
        `${pending} chains are pending in ${available.size} slots`,
      );
    }
    this.known = pending;
    return pending + this.replay.length;
  }

  get isEmpty(): boolean {
    return this.length === 0;
  }

  /** @internal Chains that have been returned since `prepareKick`. */
  get unannounced(): number {
    return this.unpublished + this.sinceKick;
  }

  /** The next chain, which may be malformed. Throws a `QueueError` if the ring is corrupt. */
  pop(): DescChain | undefined {
    const { memory, table, available } = this.rings;
    let head: number;
    if (this.replay.length > 0) {
      head = this.replay.pop()!;
    } else {
      if (this.known === 0 && this.length === 0) return undefined;
      head = available.entry(this.nextAvailable);
      if (head >= table.size || this.log.has(head)) {
        throw new QueueError('BAD_HEAD', `head ${head} is outside the table or already in flight`);
      }
      this.log.taken(head);
      this.nextAvailable = (this.nextAvailable + 1) & INDEX_MASK;
      this.known--;
    }
    this.held++;
    return new DescChain(this, memory, table, head);
  }

  /** The next chain; or nothing, and then the driver is sure to ring for the one after. */
  popOrEnableNotification(): DescChain | undefined {
    return this.pop() ?? (this.enableNotification() ? this.pop() : undefined);
  }

  /** Asks for a bell, and says whether a chain came too early to have rung one. */
  enableNotification(): boolean {
    const { used } = this.rings;
    // Both are full barriers: the driver either sees the request, or we see its chain below.
    if (this.eventIdx) used.availableEvent = this.nextAvailable;
    else used.notificationsSuppressed = false;
    this.logUsedRing();
    return !this.isEmpty;
  }

  disableNotification(): void {
    // With EVENT_IDX the driver has passed the event index, and does not ring again by itself.
    if (this.eventIdx) return;
    this.rings.used.notificationsSuppressed = true;
    this.logUsedRing();
  }

  /** Takes back an unused chain: the next `pop` gives it again. */
  undoPop(chain: DescChain): void {
    this.release(chain);
    if (this.replay.length > 0 || !this.unwind(chain.head)) this.replay.push(chain.head);
    this.onReturned?.();
  }

  /** Returns a chain, invisibly until `publishUsed`. Disposing a chain does both. */
  addUsed(chain: DescChain, written = chain.written): void {
    if (!(written >= 0 && written <= chain.writableBytes)) {
      throw new RangeError(`${written} bytes cannot have been written to ${chain.writableBytes}`);
    }
    this.release(chain);
    this.insert(chain, written);
  }

  /** Shows the driver every chain that has been added. */
  publishUsed(): void {
    if (this.unpublished === 0) return;
    const { used } = this.rings;
    used.publishUsed();
    this.log.published(used.size, this.unpublished, used.next);
    this.sinceKick += this.unpublished;
    this.unpublished = 0;
    this.logUsedRing();
  }

  /** Publishes, and says whether the driver wants an interrupt: once for each that it needs. */
  prepareKick(): boolean {
    this.publishUsed();
    const count = this.sinceKick;
    if (count === 0) return false;
    this.sinceKick = 0;
    const { available, used } = this.rings;
    if (!this.eventIdx) return !available.interruptsSuppressed;
    return passedEvent(available.usedEvent, used.next, count);
  }

  save(): QueueState {
    const { maxSize, ready, eventIdx, indirect, mapped } = this;
    const nextAvailable = mapped ? this.nextAvailable : (this.config.nextAvailable ?? 0);
    return {
      ...this.config,
      version: QUEUE_STATE_VERSION,
      maxSize,
      ready,
      eventIdx,
      indirect,
      nextAvailable,
      nextUsed: mapped ? (mapped.used.next - this.unpublished) & INDEX_MASK : nextAvailable,
      inFlight: mapped ? this.log.heads(mapped.used.size) : [],
    };
  }

  /**
   * @internal Revokes the chains that are still held, and puts as many as it can back in the ring.
   * Gives the index to resume from. The others stay in the log, to be served again.
   */
  close(): number {
    const { available } = this.rings;
    for (;;) {
      const head = available.entry(this.nextAvailable - 1);
      if (!(head < available.size && this.log.has(head) && this.unwind(head))) break;
    }
    if (this.log.heads(available.size).length === 0) this.log.end();
    this.closed = true;
    return this.nextAvailable;
  }

  /** @internal */
  returnChain(chain: DescChain): void {
    chain.returned = true;
    this.held--;
    this.insert(chain, chain.written);
    if (this.onReturned === undefined) this.publishUsed();
    else this.onReturned(chain);
  }

  private get rings(): SplitRings {
    if (this.mapped === undefined)
      throw new QueueError('NOT_READY', 'the queue is not initialized');
    return this.mapped;
  }

  private release(chain: DescChain): void {
    if (chain.owner !== this) throw new TypeError('the chain belongs to another queue');
    chain.checkOpen();
    chain.returned = true;
    this.held--;
  }

  private insert(chain: DescChain, written: number): void {
    if (this.stranded !== undefined) {
      this.stranded.push([chain, written]);
      return;
    }
    const { memory, used } = this.rings;
    if (memory.dirtyLog !== undefined) {
      for (const range of chain.ranges.slice(chain.readableRanges)) {
        memory.dirtyLog.mark(range.guestAddress, range.length);
      }
    }
    used.insertUsed(chain.head, written);
    this.log.returned(chain.head);
    this.unpublished++;
  }

  /** Steps back over the ring's last entry, if that is where `head` came from. */
  private unwind(head: number): boolean {
    if (this.rings.available.entry(this.nextAvailable - 1) !== head) return false;
    this.log.forget(head);
    this.nextAvailable = (this.nextAvailable - 1) & INDEX_MASK;
    this.known = 0;
    return true;
  }

  private logUsedRing(): void {
    this.rings.memory.dirtyLog?.mark(this.usedRing, UsedRing.byteLength(this.size));
  }
}
