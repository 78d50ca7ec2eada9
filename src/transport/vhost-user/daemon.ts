import { basename } from 'node:path';
import type { DeviceDefinition } from '../../device/define-device.js';

export interface VhostUserSettings {
  /** The path of the Unix socket. */
  readonly socket: string;
  /** `server`, the default, listens there. `client` connects, and again whenever it is cut off. */
  readonly mode?: 'server' | 'client';
  /** The device's own options. */
  readonly options?: object;
  /** Spreads the queues over this many threads, for a device that has `independentQueues`. */
  readonly threads?: number;
  /** A guest will migrate here: the device takes its locks only when its rings start. */
  readonly incoming?: boolean;
  /** Names the device in messages. */
  readonly id?: string;
}

/** A device that this process serves over vhost-user. Disposing it is `stop`. */
export interface VhostUserDaemon extends AsyncDisposable {
  /** Resolves once the daemon has been stopped, and rejects if it fails. Front ends come and go. */
  wait(): Promise<void>;
  /** Finishes the requests in flight, closes the device, and removes the socket. */
  stop(): Promise<void>;
  counters(): Promise<Record<string, number>>;
  /** Runs one of the device's own commands, such as a disk's `resize`. */
  command(name: string, argument?: unknown): Promise<unknown>;
}

/** Serves a definition, a built-in device or a module to one vhost-user front end after another. */
export async function startVhostUser(
  device: DeviceDefinition | string,
  settings: VhostUserSettings,
): Promise<VhostUserDaemon> {
  const [{ BackEnd }, { DeviceHost }, { Keeper }, { loadDefinition }] = await Promise.all([
    import('./back-end/back-end.js'),
    import('../../device/device-host.js'),
    import('../../device/keeper.js'),
    import('../../device/load-definition.js'),
  ]);
  const named = typeof device === 'string';
  const { options = {}, id = named ? basename(device) : 'device' } = settings;
  const definition = named ? await loadDefinition(device) : device;
  const keeper = new Keeper(undefined, settings.incoming);
  const host = await DeviceHost.open(definition, options, id, 0, keeper);
  const close = (): Promise<void> => host[Symbol.asyncDispose]();
  const source = named ? { nameOrModule: device, options, id } : undefined;
  const backEnd = await BackEnd.start(host, { ...settings, source }).catch(
    async (error: unknown) => {
      await close();
      throw error;
    },
  );
  const finished = backEnd.finished.finally(close);
  finished.catch(() => undefined);
  const stop = async (): Promise<void> => {
    await backEnd[Symbol.asyncDispose]();
    await finished;
  };
  return {
    wait: () => finished,
    stop,
    [Symbol.asyncDispose]: stop,
    counters: () => backEnd.counters(),
    command: (name, argument) => backEnd.command(name, argument),
  };
}
