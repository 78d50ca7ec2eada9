import { setTimeout as sleep } from 'node:timers/promises';
import { BelltrapError, type DeviceContext, HostSocket } from 'belltrap';
import type { NetBackend } from './backend.js';
import { SocketPort } from './socket-port.js';

const CONNECT_TIMEOUT_MS = 10_000;
const RECONNECT_MS = 250;

/** Connects to a Unix socket that speaks length-prefixed frames, and again whenever it closes. */
export async function streamBackend(
  path: string,
  context?: Pick<DeviceContext, 'log' | 'standby'>,
): Promise<NetBackend> {
  let holding = new AbortController();
  const port = new SocketPort(() => reconnect(holding.signal));
  const connect = async (signal = AbortSignal.timeout(CONNECT_TIMEOUT_MS)): Promise<void> =>
    port.use(await HostSocket.connect(path, signal));
  const reconnect = async (signal: AbortSignal): Promise<void> => {
    context?.log.warnOnce('stream', `${path} has closed: the link is down until it listens again`);
    while (!signal.aborted) {
      try {
        await sleep(RECONNECT_MS, undefined, { signal });
        await connect(signal);
        return;
      } catch {
        // It is not back yet.
      }
    }
  };
  const release = (): void => {
    holding.abort();
    port.use(undefined);
  };
  // Such servers take one client at a time, so a process on standby waits for its turn.
  const acquire = (): Promise<void> => {
    holding = new AbortController();
    return connect().catch(() => port.fail());
  };
  try {
    if (!context?.standby) await connect();
  } catch (cause) {
    const message = `cannot connect to ${path} (${(cause as Error).message}): start its server first`;
    throw new BelltrapError('NO_SERVER', message, { cause });
  }
  return {
    ...port.backend,
    access: { connect: [path] },
    handover: { release, acquire },
    close: release,
  };
}
