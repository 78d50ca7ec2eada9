import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { closeSync } from 'node:fs';
import { BelltrapError, type DeviceContext, HostSocket } from 'belltrap';
import type { NetBackend } from './backend.js';
import { SocketPort } from './socket-port.js';

const [SOCKET_FD, LIFELINE_FD] = [3, 4];
const SHELL = '/bin/sh';
/**
 * passt should exit when its socket closes, but Debian 12's can be stuck in a loop by then. So a
 * shell beside it kills their process group when the lifeline closes, however this process ends.
 */
const GUARDED = `(read -r _ <&${LIFELINE_FD}; kill -KILL 0) 2>&- ${SOCKET_FD}>&- &
exec passt "$@" ${LIFELINE_FD}>&-`;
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
  if (spawnSync(SHELL, ['-c', 'command -v passt']).status !== 0) {
    throw new BelltrapError('NO_PASST', 'user networking needs passt: install the package passt');
  }
  const [ours, theirs] = HostSocket.pair();
  // On a socket that does not block, passt can cut a frame short.
  const handed = theirs.toDescriptor();
  const args = ['--foreground', '--quiet', '--stderr', '--fd', `${SOCKET_FD}`];
  if (mtu !== undefined) args.push('--mtu', `${mtu}`);
  // In a session of its own, it has its own group, and does not get the monitor's Ctrl-C.
  const passt = spawn(SHELL, ['-c', GUARDED, 'passt', ...args], {
    stdio: ['ignore', 'ignore', 'pipe', handed, 'pipe'],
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
    throw new BelltrapError('NO_PASST', problem, { cause });
  }
  const cutLifeline = (): void => void passt.stdio[LIFELINE_FD]?.destroy();
  passt.once('exit', cutLifeline);
  const exited = once(passt, 'close');
  const port = new SocketPort(async () => {
    await exited;
    const lines = said.split('\n').filter((line) => line !== '' && !line.includes('syslog'));
    const how = passt.signalCode ?? lines.at(-1) ?? `status ${String(passt.exitCode)}`;
    log?.warn(`the link is down, as passt has ended (${how})`);
  });
  port.use(ours);
  return {
    ...port.backend,
    close() {
      port.backend.close?.();
      cutLifeline();
    },
  };
}
