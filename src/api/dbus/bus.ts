import { type EventEmitter, once } from 'node:events';
import { type Message, type MessageBus, sessionBus, validators } from '@jellybrick/dbus-next';
import { withDeadline } from '../../base/deadline.js';
import { reasonOf, UsageError } from '../../base/errors.js';
import { ApiError } from '../client.js';

export const INTERFACE = 'org.cloudhypervisor.DBusApi1';
const CONNECT_MS = 10_000;

/** Where on D-Bus a monitor is. */
export interface DBusTarget {
  readonly name: string;
  readonly path: string;
  readonly system: boolean;
}

/** A connection to a bus. What is sent after `lost` is dropped. */
export interface Bus {
  readonly bus: MessageBus;
  readonly lost: Promise<void>;
}

function addressOf({ system }: DBusTarget): string {
  const { DBUS_SYSTEM_BUS_ADDRESS, DBUS_SESSION_BUS_ADDRESS, XDG_RUNTIME_DIR } = process.env;
  if (system) return DBUS_SYSTEM_BUS_ADDRESS ?? 'unix:path=/var/run/dbus/system_bus_socket';
  if (DBUS_SESSION_BUS_ADDRESS) return DBUS_SESSION_BUS_ADDRESS;
  if (XDG_RUNTIME_DIR) return `unix:path=${XDG_RUNTIME_DIR}/bus`;
  const remedy = 'set DBUS_SESSION_BUS_ADDRESS, or give --dbus-system-bus';
  throw new ApiError('UNREACHABLE', `there is no session bus: ${remedy}`);
}

function checkTarget({ name, path }: DBusTarget): void {
  const [goodName, goodPath] = [
    validators.isBusNameValid(name),
    validators.isObjectPathValid(path),
  ];
  if (!goodName) throw new UsageError(`'${name}' is no D-Bus name: write it like org.example.Vm`);
  if (!goodPath) throw new UsageError(`'${path}' is no D-Bus path: write it like /org/example/Vm`);
}

/** The library tells only its inner connection of a hang-up, and throws on sending after one. */
function watchForLoss(bus: MessageBus): Promise<void> {
  const { _connection: connection } = bus as unknown as { _connection: EventEmitter };
  const send = bus.send.bind(bus);
  return new Promise((resolve) => {
    const lose = (): void => {
      bus.send = () => undefined;
      resolve();
    };
    bus.send = (message: Message) => {
      try {
        send(message);
      } catch {
        lose();
      }
    };
    connection.once('end', lose);
    (bus as EventEmitter).on('error', lose);
  });
}

/** Connects to the session or the system bus. */
export async function connectBus(target: DBusTarget): Promise<Bus> {
  checkTarget(target);
  const busAddress = addressOf(target);
  const bus = sessionBus({ busAddress });
  const connected = once(bus as EventEmitter, 'connect');
  const lost = watchForLoss(bus);
  try {
    await withDeadline(connected, CONNECT_MS, () => new Error('it does not answer'));
    return { bus, lost };
  } catch (cause) {
    bus.disconnect();
    const message = `cannot reach the bus at ${busAddress} (${reasonOf(cause)}): check that it runs`;
    throw new ApiError('UNREACHABLE', message, { cause });
  }
}
