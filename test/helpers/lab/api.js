// For lab scripts: a monitor that is driven through its REST API, with plain curl.
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { belltrap, connectSession } from './inside.js';

/** A session with the monitor's events and terminal, and `api(command, body)`. */
export async function startMonitor(name, ...more) {
  const socket = `${name}.sock`;
  const flags = ['--api-socket', socket, '--event-monitor', 'fd=2', ...more];
  const monitor = belltrap(['run', ...flags]);
  await connectSession(socket);
  async function api(command, body) {
    const args = ['-sS', '--fail-with-body', '--unix-socket', socket];
    if (!/ping|info|counters/.test(command)) args.push('-X', 'PUT');
    if (body) args.push('-H', 'Content-Type: application/json', '-d', JSON.stringify(body));
    const { stdout } = await promisify(execFile)('curl', [
      ...args,
      `http://localhost/api/v1/${command}`,
    ]).catch((error) => Promise.reject(new Error(`${command}: ${error.stdout}${error.stderr}`)));
    return stdout === '' ? undefined : JSON.parse(stdout);
  }
  return Object.assign(monitor, { api });
}
