import { inflightSize } from '../../../queue/inflight-region.js';
import { duplicate } from '../../../sys/fd.js';
import { createMemfd } from '../../../sys/memfd.js';
import { readUsedIndex } from '../../used-index.js';
import { RULES } from '../back-end/requests.js';
import { closeAll, type Message } from '../message-socket.js';
import {
  InflightArea,
  ProtocolFeature,
  Request,
  RingAddresses,
  RingState,
  Word,
} from '../protocol.js';

/** The largest ring that QEMU makes. */
const RING_SIZE = 1024;
/** The relay's own: an answer to every request, and a record of the chains in flight. */
export const RELAY_FEATURES = ProtocolFeature.REPLY_ACK | ProtocolFeature.INFLIGHT_SHMFD;

/** The requests whose effect lasts, in the order in which to repeat them. */
const OF_DEVICE: readonly number[] = [
  Request.SET_PROTOCOL_FEATURES,
  Request.SET_INFLIGHT_FD,
  Request.SET_BACKEND_REQ_FD,
  Request.SET_FEATURES,
  Request.SET_MEM_TABLE,
];
/** The call comes after the kick, since a running ring then signals what it may have missed. */
const OF_RING: readonly number[] = [
  Request.SET_VRING_NUM,
  Request.SET_VRING_BASE,
  Request.SET_VRING_ADDR,
  Request.SET_VRING_ERR,
  Request.SET_VRING_ENABLE,
  Request.SET_VRING_KICK,
  Request.SET_VRING_CALL,
];
const ORDER = [...OF_DEVICE, ...OF_RING];

/** Every request about a ring has the ring's number in its first byte. */
function keyOf({ request, payload }: Pick<Message, 'request' | 'payload'>): string {
  return OF_RING.includes(request) ? `${request} ${payload[0]!}` : `${request}`;
}

/** What a front end has set up, as the messages that would set up another back end alike. */
export class SetUp implements Disposable {
  private readonly latest = new Map<string, Message>();

  constructor(queues: number) {
    const size = inflightSize(Array.from({ length: queues }, () => ({ maxSize: RING_SIZE })));
    const area = InflightArea.encode({ size, queues, queueSize: RING_SIZE });
    const features = Word.encode({ value: RELAY_FEATURES });
    this.put({ request: Request.SET_PROTOCOL_FEATURES, flags: 0, payload: features, fds: [] });
    const fds = [createMemfd('inflight', size)];
    this.put({ request: Request.SET_INFLIGHT_FD, flags: 0, payload: area, fds });
  }

  messages(): Message[] {
    const rank = ({ request }: Message): number => ORDER.indexOf(request);
    const sorted = [...this.latest.values()].sort((a, b) => rank(a) - rank(b));
    return sorted.map((each) =>
      each.request === Request.SET_VRING_BASE ? this.rebase(each) : each,
    );
  }

  /** Notes a request that the back end has taken. Its descriptors stay the caller's. */
  note(message: Message, reply: Message): void {
    if (message.request === Request.GET_VRING_BASE) {
      this.drop(keyOf({ ...message, request: Request.SET_VRING_KICK }));
      this.put({ ...reply, request: Request.SET_VRING_BASE, fds: [] });
    } else if (ORDER.includes(message.request) && Word.read(reply.payload).value === 0n) {
      this.put({ ...message, fds: message.fds.map((fd) => duplicate(fd)) });
    }
  }

  [Symbol.dispose](): void {
    for (const key of this.latest.keys()) this.drop(key);
  }

  /** A running ring has moved on. A process that stopped in good order left no log to say how far. */
  private rebase(base: Message): Message {
    const latest = (request: number): Message | undefined =>
      this.latest.get(keyOf({ ...base, request }));
    const [addresses, table] = [latest(Request.SET_VRING_ADDR), latest(Request.SET_MEM_TABLE)];
    if (!latest(Request.SET_VRING_KICK) || !addresses || !table) return base;
    const { index, usedRing } = RingAddresses.read(addresses.payload);
    // Rings are named by the front end's own addresses.
    const regions = RULES.SET_MEM_TABLE.parse(table.payload, table.fds).map((region) => ({
      ...region,
      guestAddress: region.userAddress,
    }));
    const value = readUsedIndex(regions, usedRing);
    return value === undefined ? base : { ...base, payload: RingState.encode({ index, value }) };
  }

  private put(message: Message): void {
    this.drop(keyOf(message));
    this.latest.set(keyOf(message), message);
  }

  private drop(key: string): void {
    closeAll(this.latest.get(key)?.fds ?? []);
    this.latest.delete(key);
  }
}
