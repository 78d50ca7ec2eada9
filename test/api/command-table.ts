// Every command, in every state, through every front end. The statuses are Cloud Hypervisor's.
import { writeFileSync } from 'node:fs';
import { expect } from 'vitest';
import { COMMANDS } from '../../src/vmm/control/commands.js';
import { tinyVm } from '../helpers/monitor.js';
import { needs } from '../helpers/needs.js';
import { scratch } from '../helpers/scratch.js';
import { FRONT_ENDS } from './front-ends.js';

const STATES = ['none', 'Created', 'Running', 'Paused'];
const ok = (status = 204, then?) => ({ status, then });
const no = (status, reason) => ({ status, reason });
const all = (outcome) => STATES.map(() => outcome);
const [NO_VM, NONE] = [no(404, 'VM is not created'), no(500, 'VM is not created')];
const [IDLE, BOOTED] = [no(500, 'VM is not running'), no(500, 'already booted')];
const [EXISTS, UNKNOWN] = [no(500, 'VM is already created'), no(404, 'nothing')];
const onceCreated = (outcome, before = NO_VM) => [before, outcome, outcome, outcome];

/** By command: its outcome in each state, its JSON, and its words for `belltrap remote`. */
export function table(folder) {
  const absent = `${folder}/absent/x`;
  // Devices that really arrive and leave are for the tests of hot-plug. Here the ID is taken.
  const adding = (json, words) => [
    onceCreated(no(409, 'two devices have the id taken')),
    { id: 'taken', ...json },
    [`id=taken,${words}`],
  ];
  const later = (kind) => [all(no(500, `${kind} devices are not supported yet`)), {}, ['path=x']];
  const url = (key, value) => [{ [key]: value }, [value]];
  return {
    'vmm.ping': [all(ok(200))],
    'vm.info': [onceCreated(ok(200))],
    'vm.counters': [[NONE, IDLE, ok(200), ok(200)]],
    'vm.power-button': [[NONE, IDLE, ok(), ok()]],
    'vm.resize': [onceCreated(ok()), { desired_vcpus: 1 }, ['--cpus', '1']],
    'vm.resize-zone': [
      onceCreated(no(500, 'no memory zone z')),
      { id: 'z', desired_ram: 1024 },
      ['--id', 'z', '--size', '1K'],
    ],
    'vm.resize-disk': [
      [NO_VM, IDLE, UNKNOWN, UNKNOWN],
      { id: 'nothing', desired_size: 1024 },
      ['--disk', 'nothing', '--size=1K'],
    ],
    'vm.add-disk': adding({ path: absent }, `path=${absent}`),
    'vm.add-net': adding({ vhost_user: true, vhost_socket: 's' }, 'vhost_user=on,socket=s'),
    'vm.add-fs': adding({ tag: 't', socket: 's' }, 'tag=t,socket=s'),
    'vm.add-pmem': adding({ file: `${folder}/pmem` }, `file=${folder}/pmem`),
    'vm.add-vsock': adding({ cid: 3, socket: 's' }, 'cid=3,socket=s'),
    'vm.add-generic-vhost-user': adding(
      { device_type: 4, socket: 's', queue_sizes: [8] },
      'device_type=rng,socket=s,queue_sizes=[8]',
    ),
    'vm.add-component': adding({ module: 'm.js' }, 'module=m.js'),
    'vm.add-device': later('VFIO'),
    'vm.add-user-device': later('vfio-user'),
    'vm.add-vdpa': later('vDPA'),
    'vm.remove-device': [onceCreated(UNKNOWN), { id: 'nothing' }, ['nothing']],
    'vm.restart-device': [[NO_VM, IDLE, UNKNOWN, UNKNOWN], { id: 'nothing' }, ['nothing']],
    'vm.snapshot': [
      [NONE, IDLE, no(500, 'not paused'), no(500, 'cannot write')],
      ...url('destination_url', `file://${absent}`),
    ],
    'vm.restore': [
      onceCreated(EXISTS, no(500, 'cannot open')),
      ...url('source_url', `file://${absent}`),
    ],
    'vm.coredump': [
      [NONE, IDLE, no(500, 'cannot write'), no(500, 'cannot write')],
      ...url('destination_url', `file://${absent}`),
    ],
    'vm.send-migration': [
      [NONE, IDLE, no(500, 'cannot connect'), no(500, 'cannot connect')],
      ...url('destination_url', `unix:${absent}`),
    ],
    'vm.receive-migration': [
      onceCreated(EXISTS, no(500, 'cannot listen')),
      ...url('receiver_url', `unix:${absent}`),
    ],
    'vm.create': [
      onceCreated(EXISTS, ok(204, 'Created')),
      { ...tinyVm(), rng: { id: 'taken', src: '/dev/urandom' } },
      [`${folder}/vm.json`],
    ],
    'vm.boot': [[NO_VM, ok(204, 'Running'), BOOTED, BOOTED]],
    'vm.pause': [[NONE, IDLE, ok(204, 'Paused'), no(500, 'VM is paused')]],
    'vm.resume': [[NONE, IDLE, no(500, 'VM is running'), ok(204, 'Running')]],
    'vm.reboot': [[NO_VM, no(404, 'VM is not running'), ok(), ok(204, 'Running')]],
    'vm.shutdown': [[NONE, IDLE, ok(204, 'Created'), ok(204, 'Created')]],
    'vm.delete': [all(ok(204, 'none'))],
    // Last, as the embedded guest reboots at an NMI.
    'vm.nmi': [[NONE, IDLE, ok(), ok()]],
  };
}

/** Runs the whole table through one front end. */
export async function tryEveryCommand(kind, t) {
  const frontEnd = FRONT_ENDS[kind];
  needs(t, '/dev/kvm', ...(frontEnd.needs ?? []));
  const folder = scratch();
  const rows = table(folder);
  writeFileSync(`${folder}/vm.json`, JSON.stringify(rows['vm.create'][1]));
  writeFileSync(`${folder}/pmem`, Buffer.alloc(2 ** 21));
  const { call, state, exited } = await frontEnd.open(folder);
  const run = (name) => call(name, ...(rows[name]?.slice(1) ?? []));

  async function reach(wanted) {
    const target = STATES.indexOf(wanted);
    for (let now; (now = STATES.indexOf(await state())) !== target;) {
      const step =
        now < target ? ['create', 'boot', 'pause'][now] : ['delete', 'shutdown', 'resume'][now - 1];
      expect((await run(`vm.${step}`)).error).toBeUndefined();
    }
  }

  for (const [column, before] of STATES.entries()) {
    for (const [name, [outcomes]] of Object.entries(rows)) {
      if (frontEnd.lacks?.test(name)) continue;
      await reach(before);
      const [expected, cell] = [outcomes[column], `${name} when ${before}`];
      const { error, answer, status = expected.status } = await run(name);
      if (expected.reason === undefined) {
        expect.soft([error, status], cell).toEqual([undefined, expected.status]);
        if (status === 200) expect.soft(answer, cell).toBeTypeOf('object');
      } else {
        const context = COMMANDS[name].failure;
        expect.soft(error ?? '', cell).toMatch(frontEnd.error({ ...expected, context }));
      }
      expect.soft(await state(), cell).toBe(expected.then ?? before);
    }
    await run('vm.delete');
  }
  if (!exited) return;
  // Each front end ends its monitor from another state.
  await reach(STATES[Object.keys(FRONT_ENDS).indexOf(kind)]);
  const { error, status = 200 } = await run('vmm.shutdown');
  expect([error, status, (await exited).status]).toEqual([undefined, 200, 0]);
}
