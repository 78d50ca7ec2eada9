// The monitor on this host's KVM, with real device processes.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { ControlLoop } from 'belltrap/vmm';
import { GiB, MiB } from '../../src/base/size.js';
import { enterKernel } from '../../src/vmm/arch/x86/cpu-setup.js';
import { IoManager } from '../../src/vmm/bus/io-manager.js';
import { GuestRam } from '../../src/vmm/memory/guest-ram.js';
import { KvmVm } from '../../src/vmm/kvm/kvm-vm.js';
import { Vcpu } from '../../src/vmm/kvm/vcpu.js';
import { needs } from '../helpers/needs.js';
import { ROOT } from '../helpers/process.js';
import { scratch } from '../helpers/scratch.js';
import { pvhElf, x86 } from './fakes.js';
import { followDescriptors } from '../helpers/processes.js';

async function boot(cmdline, config = {}) {
  const folder = scratch();
  const [file, disk] = [join(folder, 'serial'), join(folder, 'disk')];
  writeFileSync(disk, Buffer.alloc(MiB));
  const loop = new ControlLoop();
  onTestFinished(() => loop[Symbol.asyncDispose]());
  await loop.send('vm.create', {
    payload: { kernel: `${ROOT}dist/guest.elf`, cmdline },
    memory: { size: 16 * MiB },
    disks: [{ path: disk }],
    serial: { mode: 'File', file },
    console: { mode: 'Off' },
    ...config,
  });
  await loop.send('vm.boot');
  const output = () => readFileSync(file, 'utf8');
  const until = (pattern) => vi.waitFor(() => expect(output()).toMatch(pattern), 30_000);
  const pids = Object.values((await loop.send('vm.info')).device_tree).map(({ pid }) => pid);
  return { loop, disk, output, until, pids };
}

test('disk requests go on completing with no exit to the monitor and no RPC', async (t) => {
  needs(t, '/dev/kvm');
  const { loop, disk, until, output } = await boot('program=disk-quiet count=0');
  await until(/disk: running\r?\n/);
  await vi.waitUntil(async () => (await loop.send('vm.counters'))._disk0.write_ops > 0, 30_000);
  // The guest writes its round's number, reads it back, and waits for an interrupt each time.
  const round = () => Number(readFileSync(disk).readBigUInt64LE(512));
  // This thread is the monitor. While it is blocked, no exit is served and no RPC is sent.
  const [goal, deadline] = [round() + 500, Date.now() + 40_000];
  const sleeper = new Int32Array(new SharedArrayBuffer(4));
  while (round() < goal && Date.now() < deadline) Atomics.wait(sleeper, 0, 0, 10);
  expect(round()).toBeGreaterThanOrEqual(goal);
  expect(output()).not.toMatch(/FAILED/);
});

test('two VMs in one program reboot under load with the same processes, and leave nothing', async (t) => {
  needs(t, '/dev/kvm');
  const mapped = () => readFileSync('/proc/self/maps', 'utf8').match(/belltrap-guest|kvm-vcpu/g);
  const exercise = async (config) => {
    const { loop, until, pids, output } = await boot('program=disk count=0', config);
    await until(/disk: running/);
    await loop.send('vm.reboot');
    await until(/disk: running[^]*disk: running.*\n.*\n/);
    expect(output()).not.toMatch(/FAILED/);
    expect((await loop.send('vm.info')).device_tree._disk0.pid).toBe(pids[0]);
    await loop.send('vm.delete');
    for (const pid of pids) expect(() => process.kill(pid, 0)).toThrow(/ESRCH/);
  };
  const [before, opened] = [mapped(), followDescriptors()];
  const large = { memory: { size: 64 * GiB }, cpus: { boot_vcpus: 2, max_vcpus: 2 } };
  await Promise.all([exercise(large), exercise({ transport: 'Mmio' })]);
  await vi.waitFor(() => expect([mapped(), opened()]).toEqual([before, []]));
});

test.for([
  ['spins', x86.forever()],
  ['floods a port', x86.forever(x86.out(0x3f8, 46))],
])('a guest that %s does not hold up the monitor', async ([, code], t) => {
  needs(t, '/dev/kvm');
  const kernel = join(scratch(), 'kernel');
  writeFileSync(kernel, pvhElf([...x86.out(0x3f8, 33), ...code]));
  const { loop, until } = await boot('', { payload: { firmware: kernel }, disks: [] });
  await until(/!/);
  await loop.send('vm.shutdown');
  expect((await loop.send('vm.info')).state).toBe('Created');
});

test('a vCPU waits for a slow device, pauses after it, survives an error, and can be dropped', async (t) => {
  needs(t, '/dev/kvm');
  using ram = new GuestRam([{ base: 0, size: 2 * MiB }]);
  await using vm = new KvmVm();
  vm.addMemory(ram.memory.regions[0]);
  const [io, waiting, write] = [new IoManager(), [], vi.fn()];
  write.mockRejectedValueOnce(new Error('expected by this test'));
  write.mockImplementation(() => new Promise((resolve) => waiting.push(resolve)));
  io.pio.register({ base: 0x80, size: 1 }, { write });
  using vcpu = new Vcpu(vm, 0, io, () => {});
  ram.memory.write(MiB, Buffer.from(x86.forever(x86.out(0x80, 1))));
  enterKernel(vcpu.fd, ram.memory, MiB);
  vcpu.run();
  await vi.waitUntil(() => waiting.length === 1, 10_000);
  const paused = vcpu.pause();
  waiting[0]();
  await paused;
  expect(write).toHaveBeenCalledTimes(2);
  vcpu.run();
  await vi.waitUntil(() => waiting.length === 2, 10_000);
  vcpu[Symbol.dispose]();
  waiting[1]();
  await new Promise(setImmediate);
  expect(write).toHaveBeenCalledTimes(3);
});
