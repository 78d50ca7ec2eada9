import type { DBusTarget } from '../api/dbus/bus.js';
import type { Endpoint } from '../api/event-monitor.js';
import { messageOf } from '../base/errors.js';
import { log } from '../base/log.js';
import { socketPathOf } from '../transport/grpc/rpc-error.js';
import type { Flags } from '../vmm/config/flags.js';
import { ControlLoop } from '../vmm/control/control-loop.js';
import {
  DBUS_FLAGS,
  defaultApiSocket,
  takeDBusTarget,
  takeEndpoint,
  takeValue,
} from './api-flags.js';

export const FRONT_END_FLAGS = ['api-socket', 'event-monitor', 'grpc', ...DBUS_FLAGS];

/** The front ends that a monitor's flags ask for. Each is loaded only if it is asked for. */
export class FrontEnds implements AsyncDisposable {
  readonly events: Endpoint | undefined;
  /** The REST socket, if no flag names one. */
  readonly defaultSocket: string | undefined;
  private readonly rest: Endpoint | undefined;
  private readonly grpc: string | undefined;
  private readonly dbus: DBusTarget | undefined;
  private readonly opened: AsyncDisposable[] = [];

  /** Takes its own flags out of `flags`. */
  constructor(flags: Flags) {
    const address = takeValue(flags, 'grpc');
    this.grpc = address === undefined ? address : socketPathOf(address);
    this.rest = takeEndpoint(flags, 'api-socket');
    this.events = takeEndpoint(flags, 'event-monitor');
    this.dbus = takeDBusTarget(flags);
    this.defaultSocket = this.rest ? undefined : defaultApiSocket();
  }

  /** Whether a flag names a way for commands to come. */
  get takesCommands(): boolean {
    return (this.rest ?? this.grpc ?? this.dbus) !== undefined;
  }

  /** Makes a control loop, so as to hear its first event, and serves it. */
  async open(needsCommands: boolean): Promise<ControlLoop> {
    const { events, dbus, grpc, rest, defaultSocket, opened } = this;
    const monitors = events && (await import('../api/event-monitor.js'));
    const loop = new ControlLoop();
    const monitor = monitors && new monitors.EventMonitor(loop.events, events);
    if (monitor) opened.push(monitor);
    if (dbus) opened.push(await (await import('../api/dbus/dbus-server.js')).serveDBus(loop, dbus));
    if (grpc) opened.push((await import('../api/grpc/vmm-server.js')).serveGrpc(loop, grpc));
    const endpoint = defaultSocket === undefined ? rest : { path: defaultSocket };
    try {
      if (endpoint) {
        const { RestServer } = await import('../api/rest/rest-server.js');
        opened.push(new RestServer(loop, endpoint));
      }
    } catch (error) {
      // A socket that nobody asked for is no reason not to run the guest.
      if (rest ?? (needsCommands && !this.takesCommands)) throw error;
      log.warn(`there is no REST API: ${messageOf(error)}`);
    }
    monitor?.start();
    return loop;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all(this.opened.splice(0).map((each) => each[Symbol.asyncDispose]()));
  }
}
