// Snapshots and core dumps, with the embedded guest on this host's KVM.
import { execFileSync } from 'node:child_process';
import { copyFileSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { beforeEach, expect, test, vi } from 'vitest';
import { GiB, MiB } from '../../src/base/size.js';
import { Board } from '../../src/vmm/arch/x86/board.js';
import * as embedded from '../helpers/embedded-vm.js';
import { needs } from '../helpers/needs.js';
import { ROOT } from '../helpers/process.js';
import { scratch } from '../helpers/scratch.js';
import { contentsOf, forged, save, snapshotOf } from '../helpers/snapshots.js';

const { blankDisk, bootVm, eventually, follow, goesOn, holdings, monitor } = embedded;

beforeEach((t) => needs(t, '/dev/kvm'));

/** In a new monitor, with a UART file of its own. */
async function restore(url, { paths = [], ...request } = {}) {
  const vm = { ...monitor(), ...follow(join(scratch(), 'serial')) };
  const all = [...paths, { id: '__serial', path: vm.file }];
  await vm.send('vm.restore', { source_url: url, resume: true, paths: all, ...request });
  return vm;
}

test.for(['Pci', 'Mmio'])(
  'a guest in mid-request on %s goes on, here and as a clone',
  async (transport) => {
    const [path, copy] = [blankDisk(), blankDisk()];
    const vm = await bootVm('disk', { disks: [{ path }], transport, memory: { size: 64 * GiB } });
    await expect(vm.send('vm.snapshot', { destination_url: 'file:///x' })).rejects.toThrow(
      /not paused/,
    );
    await goesOn(vm);
    const { url, file } = await save(vm);
    expect([statSync(file).mode & 0o777, statSync(file).size < MiB]).toEqual([0o600, true]);
    const [{ saved }] = contentsOf(file).state.devices;
    expect(saved.queues[0]).toMatchObject({
      inFlight: [],
      nextUsed: saved.queues[0].config.nextAvailable,
    });
    copyFileSync(path, copy);
    await vm.send('vm.resume');
    const clone = await restore(url, { paths: [{ id: '_disk0', path: copy }] });
    await Promise.all([vm, clone].map((each) => goesOn(each, /(round \d+\n[^]*){5}/)));
    expect(clone.output()).not.toMatch(/hello/);
    await clone.send('vm.reboot');
    await clone.until(/hello[^]*round 16\n/);
  },
);

test('clones get generation IDs of their own, and keep what was plugged and what was leaving', async () => {
  const vm = await bootVm('hot-plug', {
    cpus: { boot_vcpus: 1, max_vcpus: 3 },
    memory: { size: 16 * MiB, hotplug_size: GiB },
  });
  const generation = async (each) => (await each.until(/generation: (\d+)\n/))[1];
  const ids = [await generation(vm)];
  await vm.send('vm.resize', { desired_vcpus: 3, desired_ram: 144 * MiB });
  await vm.until(/arrived: 258\n/);
  await vm.send('vm.pause');
  await vm.send('vm.resize', { desired_vcpus: 2 });
  const { url } = await save(vm);
  for (const clone of await Promise.all([restore(url), restore(url)])) {
    await clone.until(/ejected: 258\n/);
    ids.push(await generation(clone));
    expect((await clone.info()).memory_actual_size).toBe(144 * MiB);
    await clone.send('vm.resize', { desired_vcpus: 3, desired_ram: 16 * MiB });
    await clone.until(/ejected: 512\narrived: 258\n/);
  }
  expect(new Set(ids).size).toBe(3);
});

test('what a guest wrote to pmem that has no lasting file is in the snapshot', async () => {
  const boards = vi.spyOn(Board.prototype, 'build').mock.contexts;
  const pmem = [
    { file: blankDisk(2 * MiB), discard_writes: true },
    { file: scratch(), size: 2 * MiB },
  ];
  const vm = await bootVm('idle', { pmem });
  const page = Buffer.alloc(4096, 7);
  for (const area of boards[0].memory.areas.slice(1)) await area.write(area.base + MiB, page);
  await restore((await save(vm)).url);
  const found = boards[1].memory.areas.slice(1).map(async (area) => {
    const bytes = Buffer.alloc(4096);
    await area.read(area.base + MiB, bytes);
    return [bytes.equals(page), [...area.used()].map(({ size }) => size)];
  });
  expect(await Promise.all(found)).toEqual(Array(2).fill([true, [expect.any(Number)]]));
  vi.restoreAllMocks();
});

test('a bad snapshot or a bad place is an error that names the cause, and harms nothing', async () => {
  const [path, larger] = [blankDisk(), blankDisk(2 * MiB)];
  const vm = await bootVm('disk', { disks: [{ path }] });
  await goesOn(vm);
  const { url, file } = await save(vm);
  const bytes = readFileSync(file);
  for (const [destination_url, message] of [
    [url, /already exists.*remove it/],
    [`${url}/a/b`, /cannot write .*no such file/],
    ['/no/scheme', /must be like file:/],
  ]) {
    await expect(vm.send('vm.snapshot', { destination_url })).rejects.toThrow(message);
  }
  expect([readdirSync(dirname(file)), readFileSync(file).equals(bytes)]).toEqual([
    ['snapshot'],
    true,
  ]);

  const [next, before] = [monitor(), holdings()];
  const flipped = (at) => snapshotOf(Buffer.from(bytes).fill(bytes.at(at) ^ 2, at, at + 1));
  const edited = (change) => forged(file, change);
  const leaf = (plan, number) => plan.cpuid.find((each) => each.leaf === number);
  for (const [source_url, message, disk = blankDisk()] of [
    [`${url}/nothing`, /cannot open/],
    [snapshotOf(bytes.subarray(0, -1)), /is truncated/],
    [flipped(0), /is no Belltrap snapshot/],
    [flipped(8), /has format 3.*upgrade/],
    [flipped(bytes.length - 9), /has been altered/],
    [flipped(5000), /the memory at 0x0 has been altered/],
    [edited(({ plan }) => (leaf(plan, 1).edx |= 1 << 10)), /CPU lacks CPUID 0x1.0 edx bit 10/],
    [edited(({ plan }) => (plan.devices[0].slot = 40)), /slot 40/],
    [edited(({ state }) => (state.vcpus[0].xsave = Buffer.alloc(8))), /size of vCPU's xsave/],
    [
      edited(({ state }) => (state.devices[0].saved.queues[0].config.usedRing = 2n ** 40n)),
      /_disk0: .*ring/,
    ],
    [url, /is in use/, path],
    [url, /no such file/, `${path}.missing`],
    [url, /had 1048576 bytes/, larger],
  ]) {
    const paths = [{ id: '_disk0', path: disk }];
    await expect(next.send('vm.restore', { source_url, paths })).rejects.toThrow(message);
    expect(await next.state()).toBe('none');
  }
  await eventually(() => expect(holdings()).toEqual(before));
  await vm.send('vm.resume');
  await goesOn(vm);
});

test('the version 1 fixture is restored, and its guest goes on', async () => {
  const vm = await restore(`file://${ROOT}test/fixtures/snapshot-v1`);
  await vm.until(/generation: \d+\n/);
  await vm.send('vm.add-disk', { path: blankDisk() });
  await vm.until(/arrived: 2\n/);
  await vm.send('vm.power-button');
  await vm.until(/done\n/);
});

test('gdb opens a core, and shows the registers of every vCPU and the memory', async (t) => {
  needs(t, 'gdb');
  const vm = await bootVm('idle', {
    cpus: { boot_vcpus: 2, max_vcpus: 2 },
    memory: { size: 4 * GiB },
  });
  const core = join(scratch(), 'core');
  await vm.send('vm.coredump', { destination_url: `file://${core}` });
  await expect(vm.send('vm.coredump', { destination_url: `file://${core}` })).rejects.toThrow(
    /exists/,
  );
  expect(await vm.state()).toBe('Running');
  expect([statSync(core).mode & 0o777, statSync(core).blocks < 4096]).toEqual([0o600, true]);
  const commands = ['info threads', 'info registers rip rsp cs', 'x/s 0x20000', 'x/x 0x100000000'];
  const args = [
    '-nx',
    '-batch',
    ...commands.flatMap((each) => ['-ex', each]),
    `${ROOT}dist/guest.elf`,
    core,
  ];
  const shown = execFileSync('gdb', args, { encoding: 'utf8', stdio: 'pipe', timeout: 50_000 });
  expect(shown).toMatch(/LWP 1 .* in (idle|print) [^]*LWP 2 +0x0+fff0/);
  expect(shown).toMatch(/rip +0x10\w{4} [^]*rsp +0x10\w{4} [^]*cs +0x8 /);
  expect(shown).toMatch(/"program=idle"[^]*0x100000000:\s+0x0/);
});
