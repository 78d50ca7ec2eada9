import { expect, onTestFinished, test, vi } from 'vitest';
import { ControlLoop } from 'belltrap/vmm';

const CONFIG = { payload: { kernel: 'k' } };
const failsWith = (promise, code) => expect(promise).rejects.toMatchObject({ code });

function setUp() {
  const machines = [];
  const hypervisor = vi.fn(async (config, listener) => {
    const dispose = vi.fn(async () => {});
    const link = { pid: 7, counters: async () => ({ reads: 1 }) };
    const devices = [{ id: '__rng', link, bdf: '0000:00:01.0' }];
    machines.push({ listener, devices, reboot: vi.fn(), dispose, [Symbol.asyncDispose]: dispose });
    return machines.at(-1);
  });
  const loop = new ControlLoop(hypervisor);
  onTestFinished(() => loop[Symbol.asyncDispose]());
  const events = [];
  loop.events.subscribe(({ source, event }) => events.push(`${source}.${event}`));
  const boot = async () => {
    await Promise.all([loop.send('vm.create', CONFIG), loop.send('vm.boot')]);
    return machines[0];
  };
  return {
    loop,
    machines,
    hypervisor,
    events,
    boot,
    state: async () => (await loop.send('vm.info')).state,
  };
}

test('commands that are sent at once run in order, with their events', async () => {
  const { loop, events, machines } = setUp();
  const names = ['vm.boot', 'vm.reboot', 'vm.shutdown', 'vm.boot', 'vmm.shutdown'];
  await Promise.all([loop.send('vm.create', CONFIG), ...names.map((name) => loop.send(name))]);
  expect(events.join(' ')).toBe(
    'vmm.starting vm.booting vm.booted vm.rebooting vm.rebooted vm.shutdown ' +
      'vm.booting vm.booted vm.shutdown vm.deleted vmm.shutdown',
  );
  expect(machines.map(({ dispose }) => dispose.mock.calls.length)).toEqual([1, 1]);
  await failsWith(loop.send('vm.info'), 'MONITOR_STOPPED');
});

test('a command in the wrong state is refused', async () => {
  const { loop } = setUp();
  await loop.send('vm.delete');
  for (const name of ['vm.boot', 'vm.info', 'vm.reboot'])
    await failsWith(loop.send(name), 'NOT_CREATED');
  await loop.send('vm.create', CONFIG);
  await failsWith(loop.send('vm.create', CONFIG), 'ALREADY_CREATED');
  for (const name of ['vm.reboot', 'vm.shutdown', 'vm.counters']) {
    await failsWith(loop.send(name), 'NOT_BOOTED');
  }
  await loop.send('vm.boot');
  await failsWith(loop.send('vm.boot'), 'ALREADY_BOOTED');
});

test('a boot that fails leaves the VM as it was', async () => {
  const { loop, hypervisor, state } = setUp();
  await loop.send('vm.create', CONFIG);
  const before = await loop.send('vm.info');
  hypervisor.mockRejectedValueOnce(new Error('no KVM'));
  await expect(loop.send('vm.boot')).rejects.toThrow('no KVM');
  expect(await loop.send('vm.info')).toEqual(before);
  await loop.send('vm.boot');
  expect(await state()).toBe('Running');
});

test('after a power-off the devices still answer, and the VM boots again', async () => {
  const { loop, boot, state, machines } = setUp();
  (await boot()).listener.stopped({ reason: 'power-off' });
  await loop.guestStopped();
  expect(await loop.send('vm.info')).toMatchObject({
    state: 'Shutdown',
    device_tree: { __rng: { pid: 7, pci_bdf: '0000:00:01.0' } },
  });
  expect(await loop.send('vm.counters')).toEqual({ __rng: { reads: 1 } });
  await loop.send('vm.boot');
  expect([await state(), machines[0].dispose.mock.calls.length]).toEqual(['Running', 1]);
});

test('a stop that a reboot or a shutdown has overtaken is ignored', async () => {
  const { loop, boot, state } = setUp();
  const machine = await boot();
  const rebooted = loop.send('vm.reboot');
  machine.listener.stopped({ reason: 'power-off' });
  await rebooted;
  expect(await state()).toBe('Running');
  void loop.send('vm.shutdown');
  machine.listener.stopped({ reason: 'reset' });
  expect([await state(), machine.reboot.mock.calls.length]).toEqual(['Created', 1]);
});

test('a reboot that fails ends the run with its error', async () => {
  const { loop, boot, state } = setUp();
  const machine = await boot();
  machine.reboot.mockRejectedValue(new Error('the kernel is gone'));
  machine.listener.stopped({ reason: 'reset' });
  await expect(loop.guestStopped()).rejects.toThrow('the kernel is gone');
  expect([await state(), machine.dispose.mock.calls.length]).toEqual(['Created', 1]);
});

test('a triple fault reboots, but not for ever', async () => {
  vi.spyOn(performance, 'now').mockReturnValue(0);
  onTestFinished(() => vi.restoreAllMocks());
  const { loop, boot, state } = setUp();
  const machine = await boot();
  for (const expected of ['Running', 'Running', 'Shutdown']) {
    machine.listener.stopped({ reason: 'triple-fault' });
    expect(await state()).toBe(expected);
  }
  await expect(loop.guestStopped()).rejects.toThrow(/triple-faults each time/);
});
