import { withDeadline } from '../../../base/deadline.js';
import { SerialExecutor } from '../../../base/serial-executor.js';
import { Endpoint } from '../endpoint.js';
import { closeAll, type Message, type MessageSocket } from '../message-socket.js';
import { Flag, VhostUserError } from '../protocol.js';
import { SetUp } from './set-up.js';

/** Covers restarts on a very slow host. The front end waits meanwhile. */
const REPLY_TIMEOUT_MS = 120_000;

/** One process's connection. */
interface Line {
  readonly socket: MessageSocket;
  /** The next message, or nothing if the process has gone. */
  next: Promise<Message | undefined>;
}

/** A connection to whichever of our back ends listens on a path. Each is set up like the last. */
export class LastingConnection implements Disposable {
  private readonly endpoint: Endpoint;
  private readonly setUp: SetUp;
  private readonly turns = new SerialExecutor();
  private line: Line | undefined;

  constructor(path: string, queues: number) {
    this.endpoint = new Endpoint(path, 'client');
    this.setUp = new SetUp(queues);
  }

  /** Gives the reply or the acknowledgement, from the first process that lives to send it. */
  request(message: Message): Promise<Message> {
    const work = this.turns.run(async () => {
      for (;;) {
        const reply = await this.exchange(await this.connected(), message);
        if (reply === undefined) continue;
        this.setUp.note(message, reply);
        return reply;
      }
    });
    const late = (): Error => new VhostUserError('TIMEOUT', 'the device does not answer');
    return withDeadline(work, REPLY_TIMEOUT_MS, late);
  }

  [Symbol.dispose](): void {
    this.endpoint[Symbol.dispose]();
    this.line?.socket[Symbol.dispose]();
    void this.turns.run(() => this.setUp[Symbol.dispose]());
  }

  private async connected(): Promise<Line> {
    while (!this.line) {
      const socket = await this.endpoint.next();
      if (!socket) throw new VhostUserError('DISCONNECTED', 'the connection has closed');
      const line = (this.line = { socket, next: this.receive(socket) });
      for (const message of this.setUp.messages()) {
        if (!(await this.exchange(line, message))) break;
      }
    }
    return this.line;
  }

  private async exchange(line: Line, message: Message): Promise<Message | undefined> {
    const { socket } = line;
    await socket.send({ ...message, flags: Flag.NeedReply }).catch(() => socket[Symbol.dispose]());
    const reply = await line.next;
    if (reply) line.next = this.receive(socket);
    return reply;
  }

  /** Also waits while no request is out, since the guest's rings need the next process at once. */
  private async receive(socket: MessageSocket): Promise<Message | undefined> {
    const message = await socket.receive().catch(() => undefined);
    closeAll(message?.fds ?? []);
    if (message) return { ...message, fds: [] };
    socket[Symbol.dispose]();
    this.line = undefined;
    // It fails only once this has been disposed.
    this.turns.run(() => this.connected()).catch(() => undefined);
    return undefined;
  }
}
