// Each front end behind one function, which gives `{ answer }` or `{ error }` in its own terms.
import { onTestFinished, vi } from 'vitest';
import { Vm } from 'belltrap/vmm';
import { runRemote } from '../../src/cli/remote.js';
import { schema } from '../../src/generated/vmm.js';
import { RpcChannel } from '../../src/transport/grpc/rpc-channel.js';
import { rpcService } from '../../src/transport/grpc/rpc-service.js';
import { BUS_NAME, BUS_PATH, DBUS_FLAGS, privateBus, startMonitor } from '../helpers/monitor.js';
import { launch } from '../helpers/process.js';

const camel = (name) => name.replace(/[-_.](\w)/g, (_, letter) => letter.toUpperCase());
const short = (name) => (name === 'vmm.shutdown' ? 'shutdown-vmm' : name.replace(/^vmm?\./, ''));
const OPTIONS = { timeout: 300_000 };
const settle = (promise, describe = (error) => error.message) =>
  promise.then(
    (answer) => ({ answer }),
    (error) => ({ error: describe(error) }),
  );

function toProto(value, key = '') {
  if (key === 'mode') return `MODE_${value.toUpperCase()}`;
  if (Array.isArray(value)) return value.map((item) => toProto(item));
  if (typeof value !== 'object') return value;
  return Object.fromEntries(Object.entries(value).map(([k, v]) => [camel(k), toProto(v, k)]));
}

const GRPC_CODES = { 400: 'INVALID_ARGUMENT', 404: 'NOT_FOUND', 409: 'ALREADY_EXISTS' };
const oneLine = ({ context, reason }) => new RegExp(`^${context}: .*${reason}`);

/** `open` gives `call` and `state`; `error` gives what a refusal must look like. */
export const FRONT_ENDS = {
  rest: {
    async open(cwd) {
      const monitor = await startMonitor([], { cwd, ...OPTIONS });
      const call = async (name, json) => {
        const send = /ping|info|counters/.test(name) ? monitor.get : monitor.put;
        const { status, body } = await send(name, json);
        return status < 300 ? { status, answer: body } : { error: [status, ...body].join('|') };
      };
      return { ...monitor, call };
    },
    error: ({ status, context, reason }) =>
      new RegExp(`^${status}\\|Error from API\\|${context}\\|[^|]*${reason}`),
  },
  remote: {
    async open(cwd) {
      const monitor = await startMonitor([], { cwd, ...OPTIONS });
      const call = async (name, _, words = []) => {
        const print = vi.fn();
        const done = runRemote(['--api-socket', monitor.socket, short(name), ...words], print);
        return settle(done.then(() => print.mock.calls[0]?.[0]));
      };
      return { ...monitor, call };
    },
    error: oneLine,
  },
  dbus: {
    needs: ['dbus-daemon', 'dbus-send'],
    async open(cwd) {
      const { env, address } = await privateBus();
      const monitor = await startMonitor(DBUS_FLAGS, { cwd, env, ...OPTIONS });
      const target = [`--bus=${address}`, '--print-reply=literal', `--dest=${BUS_NAME}`, BUS_PATH];
      const call = async (name, json) => {
        const method = `org.cloudhypervisor.DBusApi1.V${camel(name).slice(1)}`;
        const args = [...target, method, ...(json ? [`string:${JSON.stringify(json)}`] : [])];
        const { status, stdout, stderr } = await launch('dbus-send', args, { env }).exited;
        if (status !== 0) return { error: stderr };
        return { answer: stdout.trim() ? JSON.parse(stdout) : undefined };
      };
      return { ...monitor, call };
    },
    error: ({ context, reason }) =>
      new RegExp(`^Error org.freedesktop.DBus.Error.Failed: ${context}: .*${reason}`),
  },
  grpc: {
    async open(cwd) {
      const monitor = await startMonitor(['--grpc', 'unix:grpc'], { cwd, ...OPTIONS });
      const channel = new RpcChannel(`${cwd}/grpc`);
      onTestFinished(() => channel[Symbol.dispose]());
      const client = channel.client(rpcService(schema, 'belltrap.vmm.v1.Vmm'));
      const call = (name, json = {}) =>
        settle(client[camel(short(name))](toProto(json)), (e) => `${e.code} ${e.message}`);
      return { ...monitor, call };
    },
    error: ({ status, context, reason }) => {
      const other = /not supported/.test(reason)
        ? 'UNIMPLEMENTED'
        : '(FAILED_PRECONDITION|INTERNAL)';
      return new RegExp(`^${GRPC_CODES[status] ?? other} ${context}: .*${reason}`);
    },
  },
  vm: {
    lacks: /^vmm\.|add-(device|user-device|vdpa)/,
    async open() {
      const vm = new Vm();
      onTestFinished(() => vm[Symbol.asyncDispose]());
      const call = (name, json) => settle(vm[camel(short(name))](json));
      return { call, state: async () => (await call('vm.info')).answer?.state ?? 'none' };
    },
    error: ({ reason }) => new RegExp(reason),
  },
};
