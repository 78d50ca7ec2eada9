import { randomInt } from 'node:crypto';
import { type DescChain, type HostSocket, ReadableChain } from 'belltrap';
import { Connection, type ConnectionOwner } from './connection.js';
import { newCounters } from './counters.js';
import { Outbox } from './outbox.js';
import { type Address, addressOf, keyOf, packetTo, readHeader } from './packets.js';
import { HOST_CID, Op, type Packet, TYPE_STREAM } from './protocol.js';

/** Counts those that are still opening, and those that only have bytes left for the host. */
export const MAX_CONNECTIONS = 1024;
/** The host's own ports, as Cloud Hypervisor and Firecracker number them. */
export const [FIRST_PORT, LAST_PORT] = [2 ** 30, 2 ** 31 - 1];
/** How many seconds of the guest's running time either side has to answer. */
const ANSWER_SECONDS = 30;

/** Finds the host's listener for a port that the guest dials. Rejects if there is none. */
export type Dial = (port: number, signal: AbortSignal) => Promise<HostSocket>;

/** A connection that one side has asked for, and the other has not yet answered. */
interface Opening {
  readonly address: Address;
  seconds: number;
  /** If it is the host that asks: its request, and what to do when the guest agrees. */
  readonly ours?: { readonly request: Packet; accept(response: Packet): void };
  cancel(): void;
}

/** Joins the guest's connections to the host's sockets, and routes each packet to its connection. */
export class Switchboard implements ConnectionOwner {
  readonly counters = newCounters();
  readonly outbox = new Outbox(this.counters);
  /** It starts anywhere, so that a new process does not reuse ports that the guest still has. */
  nextPort = randomInt(FIRST_PORT, LAST_PORT);
  /** Called when `portsInUse` has grown, before the guest can know of it. */
  onOpening: (() => void) | undefined = undefined;
  private readonly connections = new Map<string, Connection>();
  /** Packets come in runs, and a key costs more than the rest of their routing. */
  private recent: Connection | undefined = undefined;
  private readonly openings = new Map<string, Opening>();
  /** The sockets of closed connections, until the host has taken their last bytes. */
  private readonly lingering = new Map<HostSocket, Promise<void>>();

  constructor(
    private readonly guestCid: number,
    private readonly dial: Dial,
  ) {}

  get size(): number {
    return this.connections.size + this.openings.size + this.lingering.size;
  }

  /** The guest's port and the host's, of every connection that the guest may take to be open. */
  get portsInUse(): [number, number][] {
    const live = [...this.connections.values(), ...this.openings.values()];
    const closing = this.outbox.waiting.filter(({ op }) => op === Op.Reset);
    return [
      ...live.map(({ address }): [number, number] => [address.guestPort, address.hostPort]),
      ...closing.map((reset): [number, number] => [reset.destinationPort, reset.sourcePort]),
    ];
  }

  /** Ends a connection that an earlier process had. */
  disown([guestPort, hostPort]: readonly [number, number]): void {
    this.outbox.post(packetTo({ guestCid: this.guestCid, guestPort, hostPort }, Op.Reset));
  }

  /** Dials the guest for `socket`, which it takes over. `onAnswer` gets our port, or nothing. */
  connect(socket: HostSocket, guestPort: number, onAnswer: (hostPort?: number) => void): void {
    const address = this.freeAddress(guestPort);
    const request = packetTo(address, Op.Request);
    const cancel = (): void => {
      this.counters.refused_connections++;
      this.outbox.recall(request);
      socket[Symbol.dispose]();
      onAnswer();
    };
    if (this.size >= MAX_CONNECTIONS) {
      cancel();
      return;
    }
    const accept = (response: Packet): void => {
      this.counters.host_connections++;
      onAnswer(address.hostPort);
      this.establish(address, socket, response);
    };
    this.openings.set(keyOf(address), { address, seconds: 0, ours: { request, accept }, cancel });
    this.onOpening?.();
    this.outbox.post(request);
  }

  /** Takes one packet from the guest. */
  transmit(desc: DescChain): void {
    const { counters } = this;
    const chain = ReadableChain.from(desc);
    const packet = readHeader(chain, this.guestCid);
    if (!packet) {
      counters.tx_malformed++;
      return;
    }
    counters.tx_packets++;
    const connection = this.find(packet.sourcePort, packet.destinationPort);
    if (packet.destinationCid !== HOST_CID || packet.type !== TYPE_STREAM) {
      this.refuse(packet);
    } else if (!connection) {
      this.transmitUnconnected(keyOf(addressOf(packet)), packet);
    } else if (packet.op === Op.Reset) {
      this.retire(connection, false);
    } else if (packet.length <= chain.remainingBytes && connection.handle(packet, chain)) {
      if (packet.op === Op.Data) counters.tx_bytes += packet.length;
    } else {
      counters.tx_malformed++;
      this.retire(connection, true);
    }
  }

  schedule(connection: Connection): void {
    const { guestPort, hostPort } = connection.address;
    if (this.find(guestPort, hostPort) === connection) this.outbox.schedule(connection);
  }

  retire(connection: Connection, reset: boolean): void {
    const { address, socket } = connection;
    this.connections.delete(keyOf(address));
    this.recent = undefined;
    this.outbox.cancel(connection);
    if (reset) this.outbox.post(packetTo(address, Op.Reset));
    if (socket.unsent === 0) socket[Symbol.dispose]();
    else this.linger(socket);
  }

  /** Called each second in which the guest runs. */
  tick(): void {
    for (const connection of this.connections.values()) connection.tick();
    for (const opening of this.openings.values()) {
      if (++opening.seconds <= ANSWER_SECONDS) continue;
      const known = !opening.ours || !this.outbox.isWaiting(opening.ours.request);
      this.abandon(opening);
      if (known) this.outbox.post(packetTo(opening.address, Op.Reset));
    }
  }

  /** Ends all that the guest knows of. Requests that it has not seen wait for its next driver. */
  reset(): void {
    for (const connection of this.connections.values()) this.retire(connection, false);
    const unseen = new Set<Packet>();
    for (const opening of this.openings.values()) {
      const request = opening.ours?.request;
      if (request && this.outbox.isWaiting(request)) unseen.add(request);
      else this.abandon(opening);
    }
    this.outbox.clear(unseen);
  }

  /** Ends everything, giving the host `graceMs` to take the guest's last bytes. */
  async close(graceMs: number): Promise<void> {
    this.reset();
    for (const opening of this.openings.values()) this.abandon(opening);
    const giveUp = (): void => this.lingering.forEach((_, socket) => socket[Symbol.dispose]());
    const timer = setTimeout(giveUp, graceMs);
    await Promise.all(this.lingering.values());
    clearTimeout(timer);
  }

  private find(guestPort: number, hostPort: number): Connection | undefined {
    const address = this.recent?.address;
    if (address?.guestPort === guestPort && address.hostPort === hostPort) return this.recent;
    return (this.recent = this.connections.get(keyOf({ guestPort, hostPort })));
  }

  private transmitUnconnected(key: string, packet: Packet): void {
    const opening = this.openings.get(key);
    if (opening?.ours && packet.op === Op.Response) {
      this.openings.delete(key);
      this.outbox.recall(opening.ours.request);
      opening.ours.accept(packet);
    } else if (!opening && packet.op === Op.Request && this.size < MAX_CONNECTIONS) {
      void this.answer(key, packet);
    } else {
      if (opening) this.abandon(opening);
      else if (packet.op === Op.Request) this.counters.refused_connections++;
      this.refuse(packet);
    }
  }

  private async answer(key: string, request: Packet): Promise<void> {
    const address = addressOf(request);
    const dialling = new AbortController();
    this.openings.set(key, { address, seconds: 0, cancel: () => dialling.abort() });
    this.onOpening?.();
    const socket = await this.dial(address.hostPort, dialling.signal).catch(() => undefined);
    if (dialling.signal.aborted) {
      socket?.[Symbol.dispose]();
      return;
    }
    this.openings.delete(key);
    this.counters[socket ? 'guest_connections' : 'refused_connections']++;
    if (socket) this.outbox.schedule(this.establish(address, socket, request));
    else this.refuse(request);
  }

  private establish(address: Address, socket: HostSocket, opening: Packet): Connection {
    const connection = new Connection(this, address, socket, opening);
    this.connections.set(keyOf(address), connection);
    return connection;
  }

  private linger(socket: HostSocket): void {
    // A host that is blocked in a write would otherwise never come to read.
    socket.shutdown('read');
    const finish = (): void => {
      socket[Symbol.dispose]();
      this.lingering.delete(socket);
    };
    this.lingering.set(socket, socket.flush().then(finish));
  }

  private abandon(opening: Opening): void {
    this.openings.delete(keyOf(opening.address));
    opening.cancel();
  }

  /** Answers a packet with a reset, from wherever it was sent to. A reset gets no answer. */
  private refuse(packet: Packet): void {
    if (packet.op === Op.Reset) return;
    const reset = packetTo(addressOf(packet), Op.Reset);
    this.outbox.post({ ...reset, sourceCid: packet.destinationCid, type: packet.type });
  }

  private freeAddress(guestPort: number): Address {
    for (;;) {
      const address = { guestCid: this.guestCid, guestPort, hostPort: this.nextPort };
      this.nextPort = this.nextPort === LAST_PORT ? FIRST_PORT : this.nextPort + 1;
      const key = keyOf(address);
      if (!this.connections.has(key) && !this.openings.has(key)) return address;
    }
  }
}
