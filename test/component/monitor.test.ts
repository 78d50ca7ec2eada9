// Supervision under the monitor, with the embedded guest.
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { ControlLoop } from 'belltrap/vmm';
import { expect, test, vi } from 'vitest';
import { makeImage } from '../helpers/block.js';
import { needs } from '../helpers/needs.js';
import { belltrap, ROOT } from '../helpers/process.js';
import { childrenOf, isRunning } from '../helpers/processes.js';
import { scratch } from '../helpers/scratch.js';

const [KERNEL, COUNTER] = [`${ROOT}dist/guest.elf`, `${ROOT}test/fixtures/counter-device.js`];
const until = (condition) => vi.waitUntil(condition, 40_000);

test('a guest carries on through a kill and a replacement, and past a device that fails', async (t) => {
  needs(t, '/dev/kvm');
  const [folder, path] = [scratch(), makeImage()];
  const module = `${folder}/device.js`;
  writeFileSync(module, `export { default } from '${COUNTER}';`);
  await using loop = new ControlLoop();
  const events = [];
  loop.events.subscribe(({ event, properties }) => events.push({ event, ...properties }));
  await loop.send('vm.create', {
    payload: { kernel: KERNEL, cmdline: 'program=disk-quiet count=0' },
    memory: { size: 16 << 20 },
    disks: [{ path, id: 'disk' }],
    components: [{ module, id: 'mine', options: { folder } }],
    console: { mode: 'Off' },
  });
  await loop.send('vm.boot');
  const pidOf = async (id) => (await loop.send('vm.info')).device_tree[id].pid;
  const eventFor = (id, name) =>
    until(() => events.find((each) => each.id === id && each.event === name));
  // The guest writes the number of each round, and stops at the first error.
  const round = () => readFileSync(path).readBigUInt64LE(512);
  const goesOn = (from = round()) => until(() => round() > from + 10n);
  await goesOn();

  process.kill(await pidOf('disk'), 'SIGKILL');
  expect(await eventFor('disk', 'restarted')).toMatchObject({ reason: 'was killed by SIGKILL' });
  await goesOn();
  const before = await pidOf('disk');
  await loop.send('vm.restart-device', { id: 'disk' });
  expect(await pidOf('disk')).not.toBe(before);
  await expect(loop.send('vm.restart-device', { id: 'dsk' })).rejects.toThrow('disk');

  writeFileSync(module, 'throw new Error("broken")');
  process.kill(await pidOf('mine'), 'SIGKILL');
  expect((await eventFor('mine', 'needs-reset')).reason).toMatch(/5 restarts in a row.*broken/);
  await goesOn();
  await loop.send('vm.restart-device', { id: 'mine', module: COUNTER });
  expect((await loop.send('vm.info')).config.components[0].module).toBe(COUNTER);
  expect(await loop.send('vm.counters')).toMatchObject({
    disk: { restarts: 2 },
    mine: { restarts: 1 },
  });
});

test('a monitor that is killed leaves nothing, though one device loops and one is frozen', async (t) => {
  needs(t, '/dev/kvm');
  const [folder, temporary] = [scratch(), scratch()];
  const looper = `import { writeFileSync } from 'node:fs';
    export default { options: {}, create: () => ({ type: 42, queues: ['q'], run() {},
      access: { write: ['${folder}'] },
      close() { writeFileSync('${folder}/looping', ''); for (;;); } }) };`;
  writeFileSync(`${folder}/looper.mjs`, looper);
  const flags = [
    '--kernel',
    KERNEL,
    '--cmdline',
    'program=idle',
    '--memory',
    'size=16M',
    '--serial',
    'tty',
  ];
  const devices = [
    '--console',
    `socket=${temporary}/console`,
    '--component',
    `module=${folder}/looper.mjs`,
  ];
  const { child, output } = belltrap([...flags, ...devices], {
    env: { ...process.env, TMPDIR: temporary },
  });
  await until(() => output.stdout.includes('hello'));
  const children = childrenOf(child.pid);
  process.kill(childrenOf(child.pid, /device\0rng/)[0], 'SIGSTOP');
  child.kill('SIGKILL');
  await until(() => !children.some(isRunning));
  expect([existsSync(`${folder}/looping`), readdirSync(temporary)]).toEqual([true, []]);
});
