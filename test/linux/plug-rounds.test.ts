// Too long for `npm test`, though its guest is the embedded one.
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect, test } from 'vitest';
import { MiB } from '../../src/base/size.js';
import { blankDisk, bootVm, eventually, holdings } from '../helpers/embedded-vm.js';
import { needs } from '../helpers/needs.js';

function liveBytes() {
  setFlagsFromString('--expose-gc');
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
