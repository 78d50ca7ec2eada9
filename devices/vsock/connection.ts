import type { DeviceRange, HostSocket, ReadableChain } from 'belltrap';
import { BUFFER_SIZE, Credit } from './credit.js';
import { type Address, packetTo } from './packets.js';
import { Op, type Packet, Shutdown } from './protocol.js';
import type { ReceiveQueue } from './receive-queue.js';

/** The most that one connection sends the guest before the next has its turn. */
const TURN_BYTES = 2 ** 17;
/** How many seconds of its running time the guest has to confirm a close. */
const CLOSE_SECONDS = 10;

/** What a connection needs of the switch that holds it. */
export interface ConnectionOwner {
  /** It has something for the guest. */
  schedule(connection: Connection): void;
  /** It is over. With `reset`, the guest is to be told so. */
  retire(connection: Connection, reset: boolean): void;
}

/** An established stream between a guest's socket and one on the host (virtio 1.2, 5.10.6.5). */
export class Connection {
  private readonly credit = new Credit();
  private received = 0;
  private flushing = false;
  /** `Shutdown` bits: those that the guest has sent, the host's, and those that the guest knows of. */
  private guestShut = 0;
  private hostShut = 0;
  private toldShut = 0;
  private creditAsked = false;
  /** Whether the guest has been asked for credit since it last had data. */
  private askedForCredit = false;
  private readable = false;
  private watching = false;
  /** How much to read next. It follows the traffic, so that a short message takes few buffers. */
  private appetite = 1;
  private closingSeconds = 0;

  /** `opening` is the guest's request, which is still to be answered, or its response to ours. */
  constructor(
    private readonly owner: ConnectionOwner,
    readonly address: Address,
    readonly socket: HostSocket,
    opening: Packet,
    private answered = opening.op === Op.Response,
  ) {
    this.credit.learn(opening);
    this.watch();
  }

  /** Takes a packet from the guest. False if it breaks the protocol. */
  handle(packet: Packet, payload: ReadableChain): boolean {
    this.credit.learn(packet);
    switch (packet.op) {
      case Op.Data:
        if (this.guestShut & Shutdown.Send) return false;
        if (this.socket.unsent + packet.length > BUFFER_SIZE) return false;
        this.forward(payload.take(packet.length), packet.length);
        break;
      case Op.Shutdown:
        this.guestShut |= packet.flags & Shutdown.Both;
        if (this.guestShut === Shutdown.Both) {
          this.owner.retire(this, true);
          return true;
        }
        if (this.guestShut & Shutdown.Receive) this.socket.shutdown('read');
        break;
      case Op.CreditRequest:
        this.creditAsked = true;
        break;
      case Op.CreditUpdate:
        break;
      default:
        return false;
    }
    this.review();
    return true;
  }

  /** Whether `takeTurn` has anything to send. */
  get hasNews(): boolean {
    return this.controlDue() !== undefined || this.dataDue();
  }

  /** Sends the guest a control packet, or a run of data. False if there was no buffer. */
  takeTurn(queue: ReceiveQueue): boolean {
    const op = this.controlDue();
    if (op !== undefined && !(op === Op.CreditUpdate && this.dataDue() && !this.creditAsked)) {
      return queue.sendControl(() => this.describe(op));
    }
    if (!this.dataDue()) return true;
    const amounts = { wanted: this.appetite, limit: Math.min(this.credit.available, TURN_BYTES) };
    return queue.sendData(amounts, this.read, this.describe) > 0;
  }

  /** Called each second in which the guest runs. */
  tick(): void {
    const reading = !(this.hostShut & Shutdown.Send || this.guestShut & Shutdown.Receive);
    if (this.hostShut === Shutdown.Both && ++this.closingSeconds > CLOSE_SECONDS) {
      this.owner.retire(this, true);
    } else if (!reading && this.hostShut !== Shutdown.Both && this.socket.hungUp) {
      // No event tells of a close that follows a half-close.
      this.hostShut = Shutdown.Both;
      this.review();
    }
  }

  private controlDue(): number | undefined {
    if (!this.answered) return Op.Response;
    if (this.toldShut !== this.hostShut) return Op.Shutdown;
    if (this.creditAsked || this.credit.updateDue) return Op.CreditUpdate;
    const starved = this.wantsToSend() && this.credit.available === 0;
    return starved && !this.askedForCredit ? Op.CreditRequest : undefined;
  }

  private wantsToSend(): boolean {
    return this.readable && (this.guestShut & Shutdown.Receive) === 0;
  }

  private dataDue(): boolean {
    return this.wantsToSend() && this.credit.available > 0;
  }

  /** The header of a packet that is certain to be sent. Every packet carries our credit. */
  private readonly describe = (op: number): Packet => {
    this.answered = true;
    this.creditAsked = false;
    if (op === Op.CreditRequest) this.askedForCredit = true;
    const packet = packetTo(this.address, op);
    if (op === Op.Shutdown) packet.flags = this.toldShut = this.hostShut;
    packet.forwarded = this.credit.report();
    return packet;
  };

  private readonly read = (ranges: readonly DeviceRange[], room: number): number => {
    let count;
    try {
      count = this.socket.read(ranges);
    } catch (error) {
      // The host closed without reading all that it was sent. All that it wrote has been read.
      if ((error as NodeJS.ErrnoException).code !== 'ECONNRESET') throw error;
      count = 0;
    }
    // A short read has emptied the socket, and another would take buffers only to put them back.
    this.readable = count === room;
    if (count === 0) this.hostShut |= this.socket.hungUp ? Shutdown.Both : Shutdown.Send;
    else if (!this.readable) this.watch();
    if (!count) return 0;
    this.appetite = Math.min(count >= this.appetite ? 4 * count : count, TURN_BYTES);
    this.askedForCredit = false;
    this.credit.spend(count);
    return count;
  };

  private watch(): void {
    if (this.watching) return;
    this.watching = true;
    void this.socket.readable().then((open) => {
      this.watching = false;
      this.readable = open;
      if (open) this.review();
    });
  }

  private forward(ranges: readonly DeviceRange[], length: number): void {
    this.socket.send(ranges);
    this.received = (this.received + length) | 0;
    if (this.socket.unsent === 0 || this.flushing) return;
    this.flushing = true;
    void this.socket.flush(() => {
      this.flushing = this.socket.unsent > 0;
      this.review();
    });
  }

  /** Acts on whatever has changed on either side. */
  private review(): void {
    const { socket } = this;
    this.credit.setForwarded((this.received - socket.unsent) | 0);
    if (socket.broken) this.hostShut |= Shutdown.Receive;
    if (this.guestShut & Shutdown.Send && socket.unsent === 0) socket.shutdown('write');
    if (this.hasNews) this.owner.schedule(this);
  }
}
