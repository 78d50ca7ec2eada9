// A monitor in its own process, with its front ends, and a private bus for D-Bus.
import { writeFileSync } from 'node:fs';
import { request } from 'node:http';
import { text } from 'node:stream/consumers';
import { eventually } from './embedded-vm.js';
import { belltrap, launch, ROOT } from './process.js';
import { scratch } from './scratch.js';

export const [BUS_NAME, BUS_PATH] = ['org.example.Vm', '/org/example/Vm'];
export const DBUS_FLAGS = ['--dbus-service-name', BUS_NAME, '--dbus-object-path', BUS_PATH];

/** The smallest VM there is: the embedded guest and one device process. */
export const tinyVm = (program = 'idle') => ({
  payload: { kernel: `${ROOT}dist/guest.elf`, cmdline: `program=${program}` },
  memory: { size: 16 * 2 ** 20 },
  console: { mode: 'Off' },
  serial: { mode: 'Null' },
});

/** One request, by Node's own client. `body` is sent as it is if it is text. */
export function http(socketPath, method, route, body?) {
  return new Promise((resolve, reject) => {
    const path = `/api/v1/${route}`;
    request({ socketPath, method, path, agent: false }, async (response) => {
      const answer = await text(response);
      const { statusCode: status, rawHeaders } = response;
      resolve({ status, rawHeaders, body: answer ? JSON.parse(answer) : undefined });
    })
      .on('error', reject)
      .end(typeof body === 'object' ? JSON.stringify(body) : body);
  });
}

/** Starts a dbus-daemon. In `env` it is both buses, so that no test can reach the host's. */
export async function privateBus() {
  const folder = scratch();
  const address = `unix:path=${folder}/bus`;
  const policy = '<allow send_destination="*"/><allow receive_sender="*"/><allow own="*"/>';
  writeFileSync(
    `${folder}/bus.conf`,
    `<busconfig><listen>${address}</listen><policy context="default">${policy}</policy></busconfig>`,
  );
  const args = [`--config-file=${folder}/bus.conf`, '--nofork', '--print-address'];
  const daemon = launch('dbus-daemon', args, { timeout: 300_000 });
  await eventually(() => daemon.output.stdout.match(/unix:/).length);
  const buses = { DBUS_SESSION_BUS_ADDRESS: address, DBUS_SYSTEM_BUS_ADDRESS: address };
  return { daemon, address, env: { ...process.env, ...buses } };
}

/** Starts `belltrap run` in a fresh folder, and waits until it answers. */
export async function startMonitor(flags = [], options = {}) {
  const cwd = options.cwd ?? scratch();
  const socket = `${cwd}/api`;
  const run = belltrap(['run', '--api-socket', socket, ...flags], { cwd, ...options });
  const get = (route) => http(socket, 'GET', route);
  await Promise.race([
    eventually(() => get('vmm.ping')),
    run.exited.then(({ stderr }) => Promise.reject(new Error(`the monitor ended: ${stderr}`))),
  ]);
  return {
    ...run,
    cwd,
    socket,
    get,
    put: (route, body?) => http(socket, 'PUT', route, body),
    state: async () => (await get('vm.info')).body.state ?? 'none',
  };
}
