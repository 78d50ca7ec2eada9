import { Header, HOST_CID, Op, type Packet, TYPE_STREAM } from '../../devices/vsock/protocol.js';
import { INDEX_MASK } from '../../src/queue/layout.js';
import { chain, type ChainBuilder } from '../../src/testing/chain-builder.js';
import type { LoadedQueue } from './ring-load.js';

export const [GUEST_CID, PORT] = [3, 7];
/** These are Linux's. */
export const PACKET_BYTES = 65_536;
const [WINDOW, RECEIVE_BYTES, RECEIVE_BUFFERS] = [2 ** 18, 4096, 128];
const TRANSMIT_BUFFERS = 16;

/** Chains that are laid out once, and offered again and again with nothing copied. */
class Recycled {
  readonly free: number[] = [];
  private readonly headers = new Map<number, Uint8Array>();
  private seen = 0;

  constructor(
    readonly queue: LoadedQueue,
    shape: ChainBuilder,
    count: number,
  ) {
    const { rings } = queue;
    while (this.free.length < count) {
      const head = rings.place(shape);
      const { address } = rings.table.follow(head)[0]!;
      this.headers.set(head, rings.memory.translate(address, Header.size)[0]!.bytes());
      this.free.push(head);
    }
    rings.ring = () => queue.bell.signal();
  }

  header(head: number): Uint8Array {
    return this.headers.get(head)!;
  }

  /** The head of the next chain that has come back. With none, asks for an interrupt. */
  next(): number | undefined {
    const { used, available } = this.queue.rings;
    if (used.index === this.seen) available.usedEvent = this.seen;
    if (used.index === this.seen) return undefined;
    const { head } = used.element(this.seen);
    this.seen = (this.seen + 1) & INDEX_MASK;
    return head;
  }
}

/** A guest with one connection, which it fills or drains as fast as credit allows. */
export class VsockLoad {
  /** The payload that has come from the host. */
  received = 0;
  /** Set if the device has ended the connection. */
  broken = false;
  private readonly receive: Recycled;
  private readonly transmit: Recycled;
  private host: Packet | undefined;
  private sent = 0;
  private reported = 0;

  /** Dials the host. */
  constructor(
    [receive, transmit]: readonly LoadedQueue[],
    private readonly sends: boolean,
  ) {
    const packet = chain().readable(Buffer.alloc(Header.size), Buffer.alloc(PACKET_BYTES, 0xa5));
    this.receive = new Recycled(
      receive!,
      chain().writable(Header.size, RECEIVE_BYTES),
      RECEIVE_BUFFERS,
    );
    this.transmit = new Recycled(transmit!, packet, TRANSMIT_BUFFERS);
    for (const head of this.receive.free.splice(0)) receive!.rings.publishHead(head);
    for (const { interrupt } of [receive!, transmit!]) interrupt.listen(() => this.work());
    this.send(Op.Request, 0);
  }

  private work(): void {
    const { receive } = this;
    for (let head = receive.next(); head !== undefined; head = receive.next()) {
      this.host = Header.read(receive.header(head));
      this.received += this.host.length;
      this.broken ||= this.host.op === Op.Reset;
      receive.queue.rings.publishHead(head);
      this.reportCredit();
    }
    while (this.sends && this.host && this.credit(this.host) >= PACKET_BYTES) {
      if (!this.send(Op.Data, PACKET_BYTES)) break;
    }
    this.reportCredit();
  }

  private reportCredit(): void {
    if (this.received - this.reported >= WINDOW / 2) this.send(Op.CreditUpdate, 0);
  }

  private credit({ bufferSize, forwarded }: Packet): number {
    return bufferSize - ((this.sent - forwarded) >>> 0);
  }

  private send(op: number, length: number): boolean {
    const { transmit } = this;
    const head = transmit.free.pop() ?? transmit.next();
    if (head === undefined) return false;
    Header.write(transmit.header(head), 0, {
      sourceCid: GUEST_CID,
      destinationCid: HOST_CID,
      destinationPort: PORT,
      type: TYPE_STREAM,
      op,
      length,
      bufferSize: WINDOW,
      forwarded: this.received,
    });
    this.reported = this.received;
    this.sent += length;
    transmit.queue.rings.publishHead(head);
    return true;
  }
}
