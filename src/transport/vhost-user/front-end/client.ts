import { closeSync } from 'node:fs';
import { withDeadline } from '../../../base/deadline.js';
import { messageOf } from '../../../base/errors.js';
import { SerialExecutor } from '../../../base/serial-executor.js';
import { socketPair } from '../../../sys/unix-socket.js';
import { closeAll, malformed, type Message, MessageSocket } from '../message-socket.js';
import * as wire from '../protocol.js';

const { Flag, ProtocolFeature, VhostUserError } = wire;

/** Stopping a ring waits for its requests, and hosts can be slow. */
const REPLY_MS = 30_000;
const NOTHING = new Uint8Array();

/** The front end's side of one connection: requests, one at a time, each with a deadline. */
export class Client implements Disposable {
  /** What the back end offers, this protocol's own bits included. */
  features = 0n;
  protocolFeatures = 0n;
  /** Resolves, to the reason, when the connection is of no further use. */
  readonly closed: Promise<string>;
  private reason: string | undefined;
  private deliver: ((reply: Message) => void) | undefined;
  private abandon: ((error: Error) => void) | undefined;
  private channel: MessageSocket | undefined;
  private readonly calls = new SerialExecutor();

  /** Takes over the socket. */
  constructor(private readonly socket: MessageSocket) {
    this.closed = this.readReplies().then(
      () => this.close('the back end closed the connection'),
      (error: unknown) => this.close(messageOf(error)),
    );
  }

  get isOpen(): boolean {
    return this.reason === undefined;
  }

  /** Takes ownership, and negotiates those of `wanted` that the back end has. */
  async negotiate(wanted: bigint): Promise<void> {
    await this.tell('SET_OWNER');
    this.features = await this.askWord('GET_FEATURES');
    if (!(this.features & wire.VhostFeature.PROTOCOL_FEATURES)) return;
    const value = (await this.askWord('GET_PROTOCOL_FEATURES')) & wanted;
    await this.tell('SET_PROTOCOL_FEATURES', wire.Word.encode({ value }));
    this.protocolFeatures = value;
  }

  has(feature: wire.ProtocolFeatureName): boolean {
    return (this.protocolFeatures & ProtocolFeature[feature]) !== 0n;
  }

  /** Opens the back-end channel, on which only a config change is taken. */
  async watchConfig(onChange: () => void): Promise<void> {
    const [ours, theirs] = socketPair();
    const channel = (this.channel = new MessageSocket(ours));
    // A back end may close the channel, and still serve.
    serveChannel(channel, onChange).catch(() => undefined);
    try {
      await this.tell('SET_BACKEND_REQ_FD', NOTHING, [theirs]);
    } finally {
      closeSync(theirs);
    }
  }

  /** Sends a request that has no reply of its own. With REPLY_ACK, a refusal is an error. */
  async tell(
    name: wire.RequestName,
    payload: Uint8Array = NOTHING,
    fds: number[] = [],
  ): Promise<void> {
    const flags = this.has('REPLY_ACK') ? Flag.NeedReply : 0;
    const message = { request: wire.Request[name], flags, payload, fds };
    if (flags === 0) return this.calls.run(() => this.socket.send(message));
    const reply = await this.exchange(name, message);
    closeAll(reply.fds);
    if (wire.Word.read(reply.payload).value === 0n) return;
    throw new VhostUserError('REFUSED', `the back end refused ${name}`);
  }

  /** The reply's descriptors become the caller's. */
  askWithFds(name: wire.RequestName, payload: Uint8Array, fds: number[] = []): Promise<Message> {
    return this.exchange(name, { request: wire.Request[name], flags: 0, payload, fds });
  }

  async ask(name: wire.RequestName, payload: Uint8Array, fds: number[] = []): Promise<Uint8Array> {
    const reply = await this.askWithFds(name, payload, fds);
    closeAll(reply.fds);
    return reply.payload;
  }

  async askWord(name: wire.RequestName): Promise<bigint> {
    return wire.Word.read(await this.ask(name, NOTHING)).value;
  }

  /** Resolves once the back end has acted on everything sent so far. */
  async settle(): Promise<void> {
    if (!this.has('REPLY_ACK')) await this.askWord('GET_FEATURES');
  }

  /** From offset 0, because some back ends ignore the offset. */
  async readConfig(size: number): Promise<Uint8Array> {
    const header = wire.ConfigAccess.encode({ size });
    const reply = await this.ask('GET_CONFIG', Buffer.concat([header], header.length + size));
    if (reply.length === header.length + size) return reply.subarray(header.length);
    throw new VhostUserError('REFUSED', `the back end has no config space of ${size} bytes`);
  }

  /** Hangs up. Gives the reason, which is the first that was given. */
  close(reason: string): string {
    this.reason ??= reason;
    this.socket[Symbol.dispose]();
    this.channel?.[Symbol.dispose]();
    this.abandon?.(new VhostUserError('DISCONNECTED', this.reason));
    return this.reason;
  }

  [Symbol.dispose](): void {
    this.close('the connection was closed');
  }

  private exchange(name: wire.RequestName, message: Message): Promise<Message> {
    return this.calls.run(async () => {
      const reply = new Promise<Message>((resolve, reject) => {
        [this.deliver, this.abandon] = [resolve, reject];
      });
      // A reply that came late would be taken for the next one, so the connection goes.
      const late = (): Error =>
        new VhostUserError('TIMEOUT', this.close(`the back end did not answer ${name} in time`));
      const both = Promise.all([reply, this.socket.send(message)]);
      const [answer] = await withDeadline(both, REPLY_MS, late);
      if (answer.request === message.request) return answer;
      closeAll(answer.fds);
      throw malformed(this.close(`the back end answered ${name} with message ${answer.request}`));
    });
  }

  private async readReplies(): Promise<void> {
    for (let reply; (reply = await this.socket.receive());) {
      const { deliver } = this;
      this.deliver = undefined;
      if (!deliver || !(reply.flags & Flag.Reply)) {
        closeAll(reply.fds);
        throw malformed(`the back end sent message ${reply.request}, which is no awaited reply`);
      }
      deliver(reply);
    }
  }
}

async function serveChannel(channel: MessageSocket, onChange: () => void): Promise<void> {
  for (let message; (message = await channel.receive());) {
    const { request, flags, fds } = message;
    closeAll(fds);
    const known = request === wire.BACKEND_CONFIG_CHANGE;
    if (known) onChange();
    if (!(flags & Flag.NeedReply)) continue;
    const payload = wire.Word.encode({ value: known ? 0 : 1 });
    await channel.send({ request, flags: Flag.Reply, payload, fds: [] });
  }
}
