import { Condition, type DescChainStream } from 'belltrap';
import type { Connection } from './connection.js';
import type { VsockCounters } from './counters.js';
import type { Packet } from './protocol.js';
import { ReceiveQueue } from './receive-queue.js';

/** With this many replies waiting for buffers, the guest's packets wait too (virtio 1.2, 5.10.6.1). */
const MAX_REPLIES = 1024;

/** All that waits to be sent to the guest. Connections take turns, so that none can starve another. */
export class Outbox {
  /** Packets that belong to no established connection. */
  private readonly packets = new Set<Packet>();
  private readonly turns = new Set<Connection>();
  private readonly changed = new Condition();

  constructor(private readonly counters: VsockCounters) {}

  get congested(): boolean {
    return this.packets.size >= MAX_REPLIES;
  }

  async relieved(signal: AbortSignal): Promise<void> {
    await this.changed.until(() => !this.congested, signal);
  }

  post(packet: Packet): void {
    this.packets.add(packet);
    this.changed.notify();
  }

  /** Takes back a packet. False if it has gone already. */
  recall(packet: Packet): boolean {
    const waiting = this.packets.delete(packet);
    this.changed.notify();
    return waiting;
  }

  isWaiting(packet: Packet): boolean {
    return this.packets.has(packet);
  }

  get waiting(): Packet[] {
    return [...this.packets];
  }

  schedule(connection: Connection): void {
    this.turns.add(connection);
    this.changed.notify();
  }

  cancel(connection: Connection): void {
    this.turns.delete(connection);
  }

  /** Serves the receive queue until it ends. */
  async run(stream: DescChainStream, signal: AbortSignal): Promise<void> {
    const queue = new ReceiveQueue(stream, this.counters);
    const hasWork = (): boolean => this.packets.size > 0 || this.turns.size > 0;
    while ((await this.changed.until(hasWork, signal)) && (await stream.wait())) {
      // These go first: a reset must come before any later use of the same ports.
      for (const packet of this.packets) {
        if (!queue.sendControl(() => packet)) break;
        this.recall(packet);
      }
      const [connection] = this.turns;
      if (!connection || this.packets.size > 0 || !connection.takeTurn(queue)) continue;
      this.turns.delete(connection);
      if (connection.hasNews) this.turns.add(connection);
    }
  }

  /** Forgets every packet but these. */
  clear(kept: ReadonlySet<Packet>): void {
    for (const packet of this.packets) if (!kept.has(packet)) this.packets.delete(packet);
  }
}
