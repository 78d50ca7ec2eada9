// Outside clients, and `belltrap remote` as a process.
import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { ProgressBar } from '../../src/cli/remote-progress.js';
import { eventually } from '../helpers/embedded-vm.js';
import { DBUS_FLAGS, privateBus, startMonitor, tinyVm } from '../helpers/monitor.js';
import { needs } from '../helpers/needs.js';
import { belltrap, launch, ROOT } from '../helpers/process.js';

test('a Python client, generated from proto/, runs the life cycle over gRPC', async (t) => {
  needs(t, '/dev/kvm');
  const python = '/usr/bin/python3';
  const present = spawnSync(python, ['-c', 'import grpc, grpc_tools']).status === 0;
  t.skip(!present && !process.env.CI, 'needs python3-grpcio and python3-grpc-tools');
  const { cwd, exited } = await startMonitor(['--grpc', 'unix:grpc']);
  const protoc = [
    '-m',
    'grpc_tools.protoc',
    `-I${ROOT}proto`,
    '--python_out=.',
    '--grpc_python_out=.',
  ];
  expect(await launch(python, [...protoc, 'vmm.proto'], { cwd }).exited).toMatchObject({
    status: 0,
  });
  const args = [
    `${ROOT}test/fixtures/vmm_client.py`,
    cwd,
    `unix:${cwd}/grpc`,
    `${ROOT}dist/guest.elf`,
  ];
  const { stdout, stderr } = await launch(python, args).exited;
  expect(stdout.trim().replace(/\s(STATE_)?/g, ' '), stderr).toBe(
    'STATE_RUNNING PAUSED RUNNING RUNNING CREATED ' +
      'booting booted pausing paused resuming resumed rebooting rebooted shutdown deleted',
  );
  expect((await exited).status).toBe(0);
});

test('D-Bus signals events, guards its name, and can go away under the monitor', async (t) => {
  needs(t, 'dbus-daemon', 'dbus-monitor');
  const { env, address, daemon } = await privateBus();
  const flags = [...DBUS_FLAGS, '--dbus-system-bus'];
  const listener = launch('dbus-monitor', ['--address', address, 'type=signal'], { env });
  await eventually(() => expect(listener.output.stdout).toMatch(/NameAcquired/));
  const { put, output } = await startMonitor(flags, { env });
  const second = belltrap(flags, { env });
  await put('vm.create', tinyVm());
  expect(await belltrap(['remote', ...flags, 'delete'], { env }).exited).toMatchObject({
    status: 0,
  });
  await eventually(() => expect(listener.output.stdout).toMatch(/member=Event\n.*"deleted"/));
  expect((await second.exited).stderr).toMatch(/cannot own the D-Bus name .*in use/);
  daemon.child.kill('SIGKILL');
  await eventually(() => expect(output.stderr).toMatch(/connection is lost/));
  await put('vm.create', tinyVm());
  expect((await put('vm.delete')).status).toBe(204);
});

test('belltrap remote reads standard input, prints JSON, and fails in one line', async () => {
  const { socket, put } = await startMonitor();
  const remote = (...args) => belltrap(['remote', '--api-socket', socket, ...args]);
  const create = remote('create');
  create.child.stdin.end(JSON.stringify({ ...tinyVm(), hypervisor: 'Qemu' }));
  expect(await create.exited).toMatchObject({ status: 0, stdout: '', stderr: '' });
  const runs = [['info'], ['nmi'], ['pasue'], ['resize', '--cpu', '2'], ['--help']];
  const [info, ...others] = await Promise.all(runs.map((args) => remote(...args).exited));
  expect(JSON.parse(info.stdout).state).toBe('Created');
  expect(others.map(({ status, stderr }) => `${status} ${stderr}`)).toEqual([
    '1 belltrap: Error triggering NMI: vm.nmi needs KVM, and this VM is under QEMU\n',
    '2 belltrap: unknown command pasue: did you mean pause?\n',
    '2 belltrap: unknown flag --cpu: did you mean --cpus?\n',
    '0 ',
  ]);
  expect(others.at(-1).stdout).not.toMatch(/.{81}/);
  await put('vmm.shutdown');
  expect((await remote('ping').exited).stderr).toMatch(/no monitor answers/);
});

test('the progress bar fits its terminal, and is wiped', () => {
  const lines = [];
  const bar = new ProgressBar({ columns: 40, write: (line) => lines.push(line) });
  bar.show({ event: 'paused', properties: null });
  bar.show({
    event: 'progress',
    properties: { operation: 'snapshot', done: '512', total: '1024' },
  });
  bar[Symbol.dispose]();
  expect(lines).toEqual(['\r\x1b[Ksnapshot [#######-------]  50% of 1 KiB', '\r\x1b[K']);
});
