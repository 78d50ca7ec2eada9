// Cloud Hypervisor's D-Bus interface. Its strings hold the JSON of the REST API.
import { setImmediate as nextTurn } from 'node:timers/promises';
import * as dbus from '@jellybrick/dbus-next';
import { settlesWithin } from '../../base/deadline.js';
import { BelltrapError, messageOf } from '../../base/errors.js';
import { log, printable } from '../../base/log.js';
import { COMMAND_NAMES, type CommandName, commandOf } from '../../vmm/control/commands.js';
import type { ControlLoop } from '../../vmm/control/control-loop.js';
import { describeFailure, dispatch, parseRequest } from '../dispatch.js';
import { dbusMethodOf } from '../names.js';
import { connectBus, type DBusTarget, INTERFACE } from './bus.js';

const FAILED = 'org.freedesktop.DBus.Error.Failed';
/** How long the bus gets to take the last replies. */
const CLOSE_GRACE_MS = 500;

async function answer(loop: ControlLoop, name: CommandName, json?: string): Promise<unknown> {
  try {
    const result = await dispatch(loop, name, json === undefined ? json : await parseRequest(json));
    if (!commandOf(name).response) return undefined;
    return result === undefined ? '' : JSON.stringify(result);
  } catch (error) {
    // The bus drops a peer that sends a zero byte in a string.
    throw new dbus.DBusError(FAILED, printable(describeFailure(name, error)));
  }
}

/** The library wants a class with a method for each member. */
function makeInterface(loop: ControlLoop): dbus.Interface & { Event(json: string): string } {
  class Api extends dbus.interface.Interface {
    Event(json: string): string {
      return json;
    }
  }
  const methods: Record<string, dbus.MethodOptions> = {};
  for (const name of COMMAND_NAMES) {
    const { request, response } = commandOf(name);
    const member = dbusMethodOf(name);
    Reflect.set(Api.prototype, member, (json?: string) => answer(loop, name, json));
    methods[member] = { inSignature: request ? 's' : '', outSignature: response ? 's' : '' };
  }
  Api.configureMembers({ methods, signals: { Event: { signature: 's' } } });
  // The library's constructor hides the tables that it has just put on the prototype.
  const { $methods, $signals } = Api.prototype;
  return Object.assign(new Api(INTERFACE), { $methods, $signals });
}

async function claimName(bus: dbus.MessageBus, name: string): Promise<void> {
  let reason = 'it is in use';
  try {
    const reply = await bus.requestName(name, dbus.NameFlag.DO_NOT_QUEUE);
    if (reply === dbus.RequestNameReply.PRIMARY_OWNER) return;
  } catch (error) {
    reason = messageOf(error);
  }
  bus.disconnect();
  const message = `cannot own the D-Bus name ${name} (${reason}): choose another`;
  throw new BelltrapError('DBUS_NAME_REFUSED', message);
}

/** Serves until disposed. If the bus goes away, the VM runs on. */
export async function serveDBus(loop: ControlLoop, target: DBusTarget): Promise<AsyncDisposable> {
  const { bus, lost } = await connectBus(target);
  const api = makeInterface(loop);
  bus.export(target.path, api);
  await claimName(bus, target.name);
  const events = loop.events.subscribe((event) => api.Event(JSON.stringify(event)));
  void lost.then(() => {
    if (!events.closed) log.warn('the D-Bus connection is lost, and its API with it');
    events.unsubscribe();
  });
  return {
    async [Symbol.asyncDispose]() {
      events.unsubscribe();
      await nextTurn();
      bus.disconnect();
      await settlesWithin(lost, CLOSE_GRACE_MS);
    },
  };
}
