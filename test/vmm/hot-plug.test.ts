// Pause, hot-plug and resizing, with the embedded guest on this host's KVM.
import { readFileSync, statSync } from 'node:fs';
import { beforeEach, expect, test } from 'vitest';
import { GiB, MiB } from '../../src/base/size.js';
import { blankDisk, bootVm, createVm, eventually, holdings } from '../helpers/embedded-vm.js';
import { needs } from '../helpers/needs.js';
import { scratch } from '../helpers/scratch.js';

beforeEach((t) => needs(t, '/dev/kvm'));

const ids = async (vm) => Object.keys((await vm.info()).device_tree);

test('a pause stops the disk as well as the vCPU, and a paused VM resumes or reboots', async () => {
  const path = blankDisk();
  const vm = await bootVm('disk', { disks: [{ path }] });
  const progress = () => [vm.output(), readFileSync(path, 'hex')];
  for (const next of ['vm.resume', 'vm.resume', 'vm.reboot']) {
    await vm.until(/round \d+\n/);
    await vm.send('vm.pause');
    const before = progress();
    // Something that takes a while, and that a paused VM allows.
    await vm.send('vm.restart-device', { id: '__rng' });
    expect(progress()).toEqual(before);
    vm.skip();
    await vm.send(next);
  }
  await vm.until(/hello[^]*round 16\n/);
  expect(vm.output()).not.toMatch(/FAILED/);
});

test('a disk arrives, is used, stays over a reboot, grows, and leaves', async () => {
  const [vm, path] = [await bootVm('hot-plug'), blankDisk()];
  expect(await vm.send('vm.add-disk', { path })).toEqual({ id: '_disk0', bdf: '0000:00:02.0' });
  await vm.until(/arrived: 2\n/);
  expect(readFileSync(path).readBigUInt64LE(512)).toBe(2n);
  await vm.send('vm.reboot');
  const { config, device_tree: tree } = await vm.info();
  expect([config.disks[0].id, tree._disk0.pci_bdf]).toEqual(['_disk0', '0000:00:02.0']);
  await vm.send('vm.resize-disk', { id: '_disk0', desired_size: 2 * MiB });
  expect(statSync(path).size).toBe(2 * MiB);

  await vm.send('vm.remove-device', { id: '_disk0' });
  expect(await vm.event('device-removed')).toMatchObject({ id: '_disk0', bdf: '0000:00:02.0' });
  expect(() => process.kill(tree._disk0.pid, 0)).toThrow(/ESRCH/);
  expect((await vm.info()).config.disks).toEqual([]);

  await vm.send('vm.pause');
  await vm.send('vm.add-pmem', { file: scratch(), size: 2 * MiB, pci_device_id: 9 });
  await vm.send('vm.resume');
  await vm.until(/arrived: 9\n/);
  await vm.send('vm.power-button');
  await vm.loop.guestStopped();
  await vm.until(/done/);
});

test('an add or a removal that fails leaves the VM as it was, with no stray process', async () => {
  const path = blankDisk();
  const cpus = { boot_vcpus: 1, max_vcpus: 1, max_phys_bits: 32 };
  const vm = await bootVm('idle', { disks: [{ path, id: 'root' }], cpus });
  const before = [await vm.info(), holdings()];
  for (const [command, request, code, message] of [
    ['vm.add-disk', { path: `${path}.missing` }, undefined, /no such file/],
    ['vm.add-disk', { path }, undefined, /is in use/],
    ['vm.add-disk', { path: blankDisk(), id: 'root' }, 'DUPLICATE_ID', /the id root/],
    ['vm.add-disk', { path: blankDisk(), pci_device_id: 1 }, 'DUPLICATE_ID', /root has the pci/],
    ['vm.add-disk', {}, 'USAGE', /path is missing/],
    ['vm.add-pmem', { file: scratch(), size: 2 * MiB }, 'USAGE', /32 address bits/],
    ['vm.remove-device', { id: 'rot' }, 'UNKNOWN_DEVICE', /root/],
    ['vm.remove-device', { id: '__rng' }, 'UNSUPPORTED', /cannot be removed/],
    ['vm.resize', { desired_vcpus: 2 }, 'USAGE', /max_vcpus of 1/],
    ['vm.resize', { desired_ram: GiB }, 'USAGE', /hotplug_size/],
    ['vm.resize-zone', { id: 'a', desired_ram: GiB }, 'UNKNOWN_ZONE', /has none/],
    ['vm.resize-disk', { id: '__rng', desired_size: GiB }, 'UNKNOWN_DEVICE', /no disk __rng/],
    ['vm.resize-disk', { id: 'root', desired_size: 512 }, undefined, /at least/],
  ]) {
    await expect(vm.send(command, request)).rejects.toMatchObject({
      message: expect.stringMatching(message),
      ...(code && { code }),
    });
  }
  await eventually(async () => expect([await vm.info(), holdings()]).toEqual(before));
});

test('before boot only the config changes; what a guest will not eject goes at its reboot', async () => {
  const cpus = { boot_vcpus: 1, max_vcpus: 3 };
  const vm = await createVm('idle', { disks: [{ path: 'missing' }], cpus });
  await vm.send('vm.remove-device', { id: '_disk0' });
  expect(await vm.send('vm.add-disk', { path: blankDisk(), id: 'late' })).toBeUndefined();
  await vm.send('vm.resize', { desired_vcpus: 2, desired_ram: 32 * MiB });
  await vm.send('vm.boot');
  await vm.until(/hello over the UART\n/);
  expect((await vm.info()).memory_actual_size).toBe(32 * MiB);
  await vm.send('vm.remove-device', { id: 'late' });
  await vm.send('vm.resize', { desired_vcpus: 1 });
  await expect(vm.send('vm.resize', { desired_vcpus: 3 })).rejects.toMatchObject({
    code: 'REMOVAL_PENDING',
  });
  expect(await ids(vm)).toEqual(['late', '__rng']);
  // This guest has no handler for an NMI, so it triple-faults.
  await vm.send('vm.nmi');
  await vm.event('rebooted');
  expect(await ids(vm)).toEqual(['__rng']);
  await vm.send('vm.resize', { desired_vcpus: 3 });
});

test('vCPUs and memory modules come and go', async () => {
  const vm = await bootVm('hot-plug', {
    cpus: { boot_vcpus: 1, max_vcpus: 3 },
    memory: { size: 16 * MiB, hotplug_size: GiB },
  });
  const resize = (desired_vcpus, added) =>
    vm.send('vm.resize', { desired_vcpus, desired_ram: (16 + added) * MiB });
  const added = async () => (await vm.info()).memory_actual_size / MiB - 16;
  await resize(3, 256);
  await vm.until(/arrived: 512\narrived: 257\narrived: 258\n/);
  await resize(2, 384);
  await vm.until(/arrived: 513\nejected: 258\n/);
  expect((await vm.info()).config.memory.size).toBe(400 * MiB);
  // A module leaves whole or not at all, until a reboot.
  await resize(3, 128);
  await vm.until(/ejected: 513\narrived: 258\n/);
  expect(await added()).toBe(256);
  await vm.send('vm.reboot');
  expect(await added()).toBe(128);
});

test('each zone has a virtio-mem device of its own', async () => {
  const zones = ['a', 'b'].map((id) => ({ id, size: 8 * MiB, hotplug_size: 128 * MiB }));
  const memory = { size: 0, hotplug_method: 'VirtioMem', zones };
  const vm = await bootVm('idle', { memory, transport: 'Mmio' });
  await vm.send('vm.resize-zone', { id: 'b', desired_ram: 72 * MiB });
  await expect(vm.send('vm.resize-zone', { id: 'a', desired_ram: GiB })).rejects.toThrow(/up to/);
  await expect(vm.send('vm.resize', { desired_ram: GiB })).rejects.toThrow(/vm.resize-zone/);
  await expect(vm.send('vm.add-disk', { path: blankDisk() })).rejects.toThrow(/virtio-mmio/);
  expect(await vm.send('vm.counters')).toMatchObject({
    __mem_a: { requested_bytes: 0 },
    __mem_b: { requested_bytes: 64 * MiB },
  });
  expect((await vm.info()).memory_actual_size).toBe(16 * MiB);
});
