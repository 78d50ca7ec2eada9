// The parts of a snapshot that need no KVM.
import { closeSync, openSync, readdirSync, readSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { MiB } from '../../src/base/size.js';
import { setTime } from '../../src/vmm/arch/x86/guest-time.js';
import { KvmX86 } from '../../src/vmm/arch/x86/kvm-abi.js';
import { parseVmConfig } from '../../src/vmm/config/parse.js';
import { GuestRam } from '../../src/vmm/memory/guest-ram.js';
import { FileArea } from '../../src/vmm/memory/memory-area.js';
import { packBlock, unpackBlock } from '../../src/vmm/snapshot/blocks.js';
import { checkPlan } from '../../src/vmm/snapshot/check-plan.js';
import { writeNewFile } from '../../src/vmm/snapshot/new-file.js';
import { applyOverrides } from '../../src/vmm/snapshot/overrides.js';
import { PageSet } from '../../src/vmm/snapshot/page-set.js';
import { SnapshotFile } from '../../src/vmm/snapshot/snapshot-file.js';
import { ROOT } from '../helpers/process.js';
import { scratch } from '../helpers/scratch.js';
import { BASE, pciRig } from './virtio-rig.js';

const ioctls = vi.hoisted(() => []);
vi.mock('../../src/sys/fd.js', async (original) => ({
  ...(await original()),
  ioctl: (...call) => ioctls.push(call),
}));

const ramOf = (size) => {
  const ram = new GuestRam([{ base: 0, size }]);
  return Object.assign(ram, { areas: [new FileArea(ram.regions[0])] });
};

test('the version 1 fixture is read and checked whole, on any host', async () => {
  using file = await SnapshotFile.open(`${ROOT}test/fixtures/snapshot-v1/snapshot`);
  using ram = ramOf(16 * MiB);
  await file.loadInto(ram.areas, { report() {}, signal: new AbortController().signal });
  expect(checkPlan(file.contents.plan, {})).toMatchObject({ vcpus: [0], specs: [{ id: '__rng' }] });
  expect(String(ram.memory.read(0x2_0000, 16))).toBe('program=hot-plug');
  expect(file.contents.state.vcpus[0].regs.length).toBe(144);
});

test('any pages, and then any changes to them, arrive as they are', async () => {
  const PAGES = 1029;
  const writes = fc.array(fc.tuple(fc.nat(PAGES - 1), fc.integer({ min: 1, max: 80 }), fc.nat(2)));
  const property = fc.asyncProperty(writes, writes, async (...passes) => {
    using from = ramOf(PAGES * 4096);
    using to = ramOf(PAGES * 4096);
    for (const [pass, changes] of passes.entries()) {
      const bits = new Uint8Array(256);
      for (const [first, count, value] of changes) {
        for (let page = first; page < first + count; page++) {
          if (page < PAGES) from.memory.write(page * 4096 + 4095, Uint8Array.of(value));
          bits[page >> 3] |= 1 << (page & 7);
        }
      }
      const pages = pass === 0 ? PageSet.used(from.areas) : new PageSet(from.areas);
      if (pass > 0) pages.add(0, bits);
      for (const choice of pages.blocks()) {
        await unpackBlock(to.areas, await packBlock(choice, Buffer.alloc(2 * MiB), pass === 0));
      }
    }
    expect(to.memory.read(0, PAGES * 4096).equals(from.memory.read(0, PAGES * 4096))).toBe(true);
  });
  await fc.assert(property, { numRuns: 12 });
});

test('a full disk leaves no file, and says what to do', async () => {
  const [folder, full] = [scratch(), openSync('/dev/full', 'w')];
  const fill = async (file) => {
    await file.write('half');
    expect(readdirSync(folder)).not.toContain('new');
    writeSync(full, 'more');
  };
  await expect(writeNewFile(join(folder, 'new'), fill)).rejects.toThrow(/no space.*free some/);
  closeSync(full);
  expect(readdirSync(folder)).toEqual([]);
});

async function restoredRig(change = () => {}) {
  const old = pciRig();
  await old.start({ vector: 2 });
  await old.memory.set(BASE + 0x8000 + 2 * 16 + 8, 0x41);
  await old.config.set(0x42, 0x8000, 2);
  await old.config.set(0x10, BASE + MiB);
  const [pci, registers] = [old.transport.savePci(), structuredClone(old.transport.device.state)];
  change(pci, registers);
  const rig = pciRig();
  rig.transport.restorePci(pci);
  await rig.transport.device.restore(registers, { queues: [], data: Buffer.alloc(0) });
  return rig;
}

test('a moved BAR survives, every queue is looked at, and a restored device can be reset', async () => {
  const { link, traps, memory } = await restoredRig();
  const moved = BASE + MiB;
  const [{ queues, trapAddress }] = link.activate.mock.lastCall;
  expect([trapAddress, [...traps][0].address]).toEqual([moved + 0x4000, moved + 0x4004]);
  const bell = new BigUint64Array(1);
  readSync(queues[0].bellFd, bell);
  expect([bell[0], await memory.get(moved + 0x8028)]).toEqual([1n, 0x41]);
  // The vector was masked, so the interrupt that may have been on its way is pending.
  await vi.waitFor(async () => expect(await memory.get(moved + 0x3000)).toBe(4));
  await memory.set(moved + 20, 0, 1);
  expect([link.reset.mock.calls.length, traps.size]).toEqual([1, 0]);
  expect([await memory.get(moved + 20, 1), await memory.get(moved + 12)]).toEqual([0, 0]);
});

test('a saved state can do nothing that a driver could not', async () => {
  const { config } = await restoredRig((pci) => pci.configSpace.fill(0, 0, 4));
  expect(await config.get(0)).toBe(0x1042_1af4);
  for (const [change, message] of [
    [(_, { driverFeatures }) => (driverFeatures[0] = 2), /features that the device does not/],
    [(_, { queues }) => (queues[1].vector = 3), /MSI-X vector/],
    [(_, { queues }) => queues.pop(), /had 1 queues/],
    [(pci) => (pci.msixTable = Buffer.alloc(16)), /MSI-X table/],
  ]) {
    await expect(restoredRig(change)).rejects.toThrow(message);
  }
});

test('every TSC is set before any deadline, and the clock after them', () => {
  const cpus = new Map([0, 1].map((id) => [id, { tsc: 5n, deadline: 9n }]));
  ioctls.length = 0;
  setTime(
    -1,
    [0, 1].map((id) => ({ id, fd: -1 })),
    { nanoseconds: 1n, cpus },
  );
  const steps = ioctls.map(([, request, bytes]) =>
    request === KvmX86.SetClock ? 'clock' : bytes.readUInt32LE(8).toString(16),
  );
  expect(steps.join(' ')).toMatch(/^(10 )+6e0 6e0 clock$/);
});

test("paths replace what each device has, and a card's old descriptors are never used", () => {
  const config = () =>
    parseVmConfig({
      vsock: { id: 'v', cid: 3, socket: 'old' },
      net: [{ id: 'n', mac: '2e:00:00:00:00:01', fds: [7] }],
      serial: { mode: 'Socket', socket: 'old' },
    });
  const [changed, paths] = [config(), ['v', 'n', '__serial'].map((id) => ({ id, path: 'new' }))];
  expect([...applyOverrides(changed, { paths })].sort()).toEqual(['__serial', 'n', 'v']);
  const { vsock, net, serial } = changed;
  expect([vsock.socket, net[0].tap, net[0].fds, serial.socket]).toEqual([
    'new',
    'new',
    undefined,
    'new',
  ]);
  expect(() => applyOverrides(config(), {})).toThrow(/give it net_fds/);
  expect(() => applyOverrides(config(), { paths: [{ id: 'w', path: 'x' }] })).toThrow(
    /no such device/,
  );
});
