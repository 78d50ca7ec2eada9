import { execFileSync, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { accessSync, constants } from 'node:fs';
import { needs, which } from './needs.js';
import { launch } from './process.js';

const UNSHARE = ['--net', ...(process.getuid() === 0 ? [] : ['--map-root-user'])];

function problem() {
  try {
    accessSync('/dev/net/tun', constants.R_OK | constants.W_OK);
  } catch {
    return 'this test needs a usable /dev/net/tun';
  }
  const { status } = spawnSync('unshare', [...UNSHARE, 'true']);
  return status === 0 ? undefined : 'this test needs to make a network namespace';
}

/**
 * A network namespace for one test, with only loopback. `prefix` is the command that enters it;
 * `launch` and `sh` use it. Unix sockets reach across.
 */
export async function networkNamespace(t, { timeout = 50_000 } = {}) {
  needs(t, 'unshare', 'nsenter', 'ip');
  const reason = problem();
  if (reason) t.skip(reason);
  const script = `${which('ip')} link set lo up && echo && exec cat`;
  const { child } = launch('unshare', [...UNSHARE, 'sh', '-c', script], { timeout });
  await once(child.stdout, 'data');
  const user = process.getuid() === 0 ? [] : ['--user', '--preserve-credentials'];
  const prefix = ['nsenter', `--target=${child.pid}`, '--net', ...user];
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
  return {
    prefix,
    launch: (command, options = {}) =>
      launch(prefix[0], [...prefix.slice(1), ...command], { timeout, env, ...options }),
    sh: (line) =>
      execFileSync(prefix[0], [...prefix.slice(1), 'sh', '-ec', line], { env, encoding: 'utf8' }),
  };
}
