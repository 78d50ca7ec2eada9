// Too long for `npm test`, though their guest is the embedded one.
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect, test } from 'vitest';
import { Random } from '../../fuzz/random.js';
import { MiB } from '../../src/base/size.js';
import {
  blankDisk,
  bootVm,
  eventually,
  goesOn,
  holdings,
  monitor,
} from '../helpers/embedded-vm.js';
import * as migration from '../helpers/migration.js';
import { needs } from '../helpers/needs.js';

function liveBytes() {
  setFlagsFromString('--expose-gc');
  // Buffers are freed in the background, and the next collection waits for that.
  runInNewContext('gc')();
  runInNewContext('gc')();
  const { heapUsed, external } = process.memoryUsage();
  return heapUsed + external;
}

test('100 rounds of plug and unplug leave processes, descriptors and memory flat', async (t) => {
  needs(t, '/dev/kvm');
  const path = blankDisk();
  const vm = await bootVm('hot-plug', {
    cpus: { boot_vcpus: 1, max_vcpus: 2 },
    memory: { size: 16 * MiB, hotplug_size: 128 * MiB },
  });
  async function rounds(count) {
    for (let round = 0; round < count; round++) {
      const { id } = await vm.send('vm.add-disk', { path });
      await vm.send('vm.resize', { desired_vcpus: 2, desired_ram: 144 * MiB });
      await vm.until(/arrived: 2\narrived: 512\narrived: 257\n/);
      await vm.send('vm.resize', { desired_vcpus: 1, desired_ram: 16 * MiB });
      await vm.send('vm.remove-device', { id });
      await vm.until(/ejected: 2\n/);
      await vm.event('device-removed');
      vm.events.length = 0;
    }
  }
  await rounds(20);
  const [held, bytes] = [holdings(), liveBytes()];
  await rounds(80);
  await eventually(() => expect(holdings()).toEqual(held));
  // The compiler's code is most of what is allowed for. One link that stayed has more than 20 KiB.
  expect(liveBytes() - bytes).toBeLessThan(1.5 * MiB);
  expect(vm.output()).not.toMatch(/FAILED/);
});

test('50 migrations in a row, while a device writes: memory is the same at each handover', async (t) => {
  needs(t, '/dev/kvm');
  const vm = await bootVm('churn');
  await goesOn(vm);
  const [held, digests, monitors] = [holdings(), migration.digestsAtHandover(), [vm, monitor()]];
  for (let round = 0; round < 50; round++) {
    const url = round % 3 === 0 ? await migration.tcpUrl() : migration.socketUrl();
    await migration.move(monitors[round % 2], { url, to: monitors[1 - (round % 2)] });
    expect(digests.length).toBe(2 * round + 2);
    expect(digests.at(-1)).toBe(digests.at(-2));
    await goesOn(vm, /round \d+\n/);
  }
  expect(new Set(digests).size).toBe(50);
  await eventually(() => expect(holdings()).toEqual(held));
});

test('a link that is cut at seeded points leaves exactly one guest, which runs and has the lock', async (t) => {
  needs(t, '/dev/kvm');
  const vm = await bootVm('disk', { disks: [{ path: blankDisk() }] });
  let [source, spare] = [vm, monitor()];
  const words = ['sync', 'ready', 'go', 'arrived'];
  const outcomes = new Set();
  for (let round = 0; round < 20; round++) {
    // Every other cut is in one of the short words, which an offset would seldom hit.
    const random = new Random(1, round);
    const word = round % 2 === 0 && words[(round / 2) % words.length];
    let left = 4000 + random.below(60_000);
    const cut = (bytes, fromSource) => {
      if (word)
        return migration.isSignal(bytes, word) ? bytes.length - random.below(15) : undefined;
      if (fromSource && (left -= bytes.length) < 0) return left + bytes.length;
    };
    const url = await migration.tcpUrl();
    const { received } = await migration.waitingAt(url, {}, spare);
    const { event } = await migration.sendTo(source, await migration.relayTo(url, cut));
    await received;
    outcomes.add(event);
    if (event === 'migration-finished') [source, spare] = [spare, source];
    expect([await source.state(), await spare.state()], `round ${round}`).toEqual([
      'Running',
      'none',
    ]);
    await goesOn(vm);
  }
  expect(outcomes.size).toBe(2);
});

test('a source that never learns the outcome stays paused, and cannot take the lock back', async (t) => {
  needs(t, '/dev/kvm');
  const vm = await bootVm('disk', { disks: [{ path: blankDisk() }] });
  const url = await migration.tcpUrl();
  const next = await migration.waitingAt(url);
  const cut = (bytes) => (migration.isSignal(bytes, 'arrived') ? 0 : undefined);
  const relay = await migration.relayTo(url, cut, { mends: false });
  await vm.send('vm.send-migration', { destination_url: relay });
  await next.received;
  // This waits for the source to stop asking.
  expect([await vm.state(), await next.state()]).toEqual(['Paused', 'Running']);
  expect((await vm.event('migration-failed')).reason).toMatch(/stays paused here/);
  await expect(vm.send('vm.resume')).rejects.toThrow(/is in use/);
  await vm.send('vm.delete');
  await goesOn(vm);
});
