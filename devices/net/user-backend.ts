import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync } from 'node:fs';
import { BelltrapError, type DeviceContext, HostSocket } from 'belltrap';
import type { NetBackend } from './backend.js';
import { SocketPort } from './socket-port.js';

const SOCKET_FD = 3;
/** How much of what passt last said is kept, to explain its exit. */
const LAST_WORDS = 2048;

/** Options of `userBackend`. */
export interface UserOptions {
  /** The MTU that DHCP hands out. The default is passt's, 65,520. */
  readonly mtu?: number;
  /** Where passt's early exit is reported. */
  readonly log?: DeviceContext['log'];
}

/** Starts passt, which carries the guest's traffic over ordinary sockets, and so needs no root. */
export async function userBackend({ mtu, log }: UserOptions = {}): Promise<NetBackend> {
  const [ours, theirs] = HostSocket.pair();
  // On a socket that does not block, passt can cut a frame short.
  const handed = theirs.toDescriptor();
  const args = ['--foreground', '--quiet', '--stderr', '--fd', `${SOCKET_FD}`];
  if (mtu !== undefined) args.push('--mtu', `${mtu}`);
  // It exits when its socket closes, however this process ends. In a session of its own, it does
  // not get the Ctrl-C that is meant for the monitor.
  const passt = spawn('passt', args, {
    stdio: ['ignore', 'ignore', 'pipe', handed],
    detached: true,
  });
  closeSync(handed);
  let said = '';
  passt.stderr?.on('data', (chunk: Buffer) => (said = (said + String(chunk)).slice(-LAST_WORDS)));
  try {
    await once(passt, 'spawn');
  } catch (cause) {
    ours[Symbol.dispose]();
    const problem = `user networking cannot start passt (${(cause as Error).message})`;
    throw new BelltrapError('NO_PASST', `${problem}: install the package passt`, { cause });
  }
  const exited = once(passt, 'close');
  const port = new SocketPort(async () => {
    await exited;
    const lines = said.split('\n').filter((line) => line !== '' && !line.includes('syslog'));
    const how = passt.signalCode ?? lines.at(-1) ?? `status ${String(passt.exitCode)}`;
    log?.warn(`the link is down, as passt has ended (${how})`);
  });
  port.use(ours);
  return port.backend;
}
