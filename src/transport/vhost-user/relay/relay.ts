import { messageOf } from '../../../base/errors.js';
import type { Logger } from '../../../base/log.js';
import { isAnswered } from '../back-end/requests.js';
import { Endpoint } from '../endpoint.js';
import { closeAll, type Message, type MessageSocket } from '../message-socket.js';
import { Flag, ProtocolFeature, Request, requestName, Word } from '../protocol.js';
import { LastingConnection } from './lasting-connection.js';
import { RELAY_FEATURES } from './set-up.js';

const { BACKEND_REQ, CONFIG, MQ, REPLY_ACK } = ProtocolFeature;
/** The other features bring state that `SetUp` does not record. */
const OFFERED = MQ | REPLY_ACK | BACKEND_REQ | CONFIG;

function withWord(message: Message, change: (value: bigint) => bigint): Message {
  return { ...message, payload: Word.encode({ value: change(Word.read(message.payload).value) }) };
}

/**
 * Stands between a supervised device and one front end that cannot reconnect, so that the front
 * end never sees a process die. Only set-up passes through here, and no request of the guest's.
 */
export class Relay implements Disposable {
  private readonly endpoint: Endpoint;
  private readonly device: LastingConnection;
  private frontEnd: MessageSocket | undefined;
  private closed = false;

  /** Listens on `path`, and serves from the back end at `devicePath`. */
  constructor(path: string, devicePath: string, queues: number, log: Logger) {
    this.endpoint = new Endpoint(path, 'server');
    this.device = new LastingConnection(devicePath, queues);
    this.serve()
      .catch((error: unknown) => this.closed || log.warn(`dropping QEMU: ${messageOf(error)}`))
      .finally(() => this[Symbol.dispose]());
  }

  [Symbol.dispose](): void {
    if (this.closed) return;
    this.closed = true;
    this.endpoint[Symbol.dispose]();
    this.frontEnd?.[Symbol.dispose]();
    this.device[Symbol.dispose]();
  }

  private async serve(): Promise<void> {
    const frontEnd = (this.frontEnd = await this.endpoint.next());
    if (!frontEnd) return;
    for (let message; (message = await frontEnd.receive());) {
      const { fds, flags, request } = message;
      const reply = await this.forward(message).finally(() => closeAll(fds));
      if (flags & Flag.NeedReply || isAnswered(requestName(request))) await frontEnd.send(reply);
    }
  }

  private async forward(message: Message): Promise<Message> {
    const { device } = this;
    switch (message.request) {
      case Request.GET_PROTOCOL_FEATURES:
        return withWord(await device.request(message), (value) => value & OFFERED);
      case Request.SET_PROTOCOL_FEATURES:
        return device.request(withWord(message, (value) => value | RELAY_FEATURES));
      default:
        return device.request(message);
    }
  }
}
