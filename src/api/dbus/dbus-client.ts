import { Message, MessageType } from '@jellybrick/dbus-next';
import { messageOf } from '../../base/errors.js';
import type { CommandName } from '../../vmm/control/commands.js';
import type { VmmEvent } from '../../vmm/control/events.js';
import { type ApiClient, ApiError } from '../client.js';
import { dbusMethodOf } from '../names.js';
import { type Bus, connectBus, type DBusTarget, INTERFACE } from './bus.js';

const DAEMON = {
  destination: 'org.freedesktop.DBus',
  path: '/org/freedesktop/DBus',
  interface: 'org.freedesktop.DBus',
};

/** A client of the D-Bus API. */
export class DBusClient implements ApiClient {
  private constructor(
    private readonly link: Bus,
    private readonly target: DBusTarget,
  ) {}

  static async connect(target: DBusTarget): Promise<DBusClient> {
    return new DBusClient(await connectBus(target), target);
  }

  async call(name: CommandName, request?: unknown, fds: readonly number[] = []): Promise<unknown> {
    if (fds.length > 0) throw new ApiError('REFUSED', 'descriptors need --api-socket, not D-Bus');
    const { name: destination, path } = this.target;
    const json = request === undefined ? undefined : JSON.stringify(request);
    const object = { destination, path, interface: INTERFACE };
    const answer = await this.send(object, dbusMethodOf(name), json);
    return answer ? JSON.parse(answer) : undefined;
  }

  async watch(listener: (event: VmmEvent) => void): Promise<{ ended: Promise<void> }> {
    const { name, path } = this.target;
    const gone = new Promise<void>((end) => {
      this.link.bus.on('message', ({ type, member, body }: Message) => {
        if (type !== MessageType.SIGNAL) return;
        if (member === 'Event') listener(JSON.parse(body[0] as string) as VmmEvent);
        if (member === 'NameOwnerChanged') end();
      });
    });
    const events = `sender='${name}',path='${path}',interface='${INTERFACE}'`;
    for (const rule of [events, `member='NameOwnerChanged',arg0='${name}'`]) {
      await this.send(DAEMON, 'AddMatch', `type='signal',${rule}`);
    }
    return { ended: Promise.race([gone, this.link.lost]) };
  }

  [Symbol.dispose](): void {
    this.link.bus.disconnect();
  }

  private async send(
    object: typeof DAEMON,
    member: string,
    argument?: string,
  ): Promise<string | undefined> {
    const body = argument === undefined ? {} : { signature: 's', body: [argument] };
    const call = this.link.bus.call(new Message({ ...object, member, ...body }));
    const reply = await Promise.race([call, this.link.lost]).catch((cause: unknown) => {
      throw new ApiError('REFUSED', messageOf(cause), { cause });
    });
    if (!reply) throw new ApiError('UNREACHABLE', 'the D-Bus connection is lost');
    return reply.body[0] as string | undefined;
  }
}
