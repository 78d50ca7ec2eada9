import { expect, test } from 'vitest';
import { listDevices } from '../../src/vmm/config/device-table.js';
import { configFromFlags, splitFlags } from '../../src/vmm/config/flags.js';
import { hotplugAreas } from '../../src/vmm/config/memory-devices.js';
import { validateVmConfig } from '../../src/vmm/config/validate.js';
import { ControlLoop } from '../../src/vmm/index.js';
import { makeImage } from '../helpers/block.js';
import { needs } from '../helpers/needs.js';
import { ROOT } from '../helpers/process.js';
import { scratch } from '../helpers/scratch.js';

const [MiB, GiB] = [2 ** 20, 2 ** 30];
const VIRTIO_MEM = '--memory hotplug_method=virtio-mem';

function configOf(flags) {
  const config = configFromFlags(splitFlags(`--kernel k ${flags}`.split(' ')));
  validateVmConfig(config);
  return config;
}

test('windows lie past RAM and apart, and stay put when another goes', () => {
  const [file, folder] = [makeImage(4 * MiB), scratch()];
  const pmem = `--pmem file=${file},discard_writes=on file=${folder},size=2M`;
  const config = configOf(`${VIRTIO_MEM},size=4G,hotplug_size=1152M ${pmem}`);
  const windows = () =>
    listDevices(config).flatMap(({ id, window }) => (window ? { id, ...window } : []));
  expect(windows()).toEqual([
    { id: '_pmem0', base: 8 * GiB, size: 4 * MiB, file: { path: file, mode: 'private' } },
    { id: '_pmem1', base: 9 * GiB, size: 2 * MiB, file: { path: folder, mode: 'temporary' } },
  ]);
  expect(hotplugAreas(config.memory)).toMatchObject([
    { deviceId: '__mem', window: { base: 6 * GiB, size: 1152 * MiB } },
  ]);
  config.pmem[0] = { file };
  config.pmem.reverse();
  expect(windows().map(({ base }) => base / GiB)).toEqual([9, 8]);
});

test.for([
  ['--balloon size=512M', /would take all 512 MiB/],
  ['--memory hotplugged_size=2M', /up to the hotplug_size of 0 B/],
  [`${VIRTIO_MEM},hotplug_size=100M`, /multiple of 128 MiB/],
  [`${VIRTIO_MEM},hotplug_size=1G,hotplugged_size=1M`, /multiple of 2 MiB/],
  ['--memory hotplug_size=1G,hotplugged_size=2M', /multiple of 128 MiB/],
  ['--memory size=1G --memory-zone id=a,size=1G', /give size=0/],
  ['--memory-zone id=a,size=1G id=a,size=1G', /two zones have the id a/],
  ['--memory-zone id=a,size=0', /memory.zones.0.size, 0 bytes/],
  ['--memory-zone id=a,size=1G,hotplug_size=1G', /give hotplug_method=virtio-mem/],
  ['--memory-zone id=a,size=1G,file=FILE', /file is not supported/],
  ['--pmem file=FILE.missing', /cannot open .*no such file/],
  ['--pmem file=FILE', /multiple of 2 MiB/],
  ['--pmem file=FILE,size=4M', /has only 3145728 bytes/],
  ['--pmem file=FOLDER', /give size=/],
  ['--pmem file=FILE,size=2M,address=2G', /cannot be mapped at 0x80000000/],
  ['--pmem file=FILE,size=2M --serial file=FILE', /would overwrite/],
])('%s is refused', ([flags, message]) => {
  const filled = flags.replaceAll('FILE', makeImage(3 * MiB)).replace('FOLDER', scratch());
  expect(() => configOf(filled)).toThrow(message);
});

test('vm.resize reaches the devices and the config, or changes neither', async (t) => {
  needs(t, '/dev/kvm');
  await using loop = new ControlLoop();
  await loop.send('vm.create', {
    payload: { kernel: `${ROOT}dist/guest.elf`, cmdline: 'program=idle' },
    memory: { size: 64 * MiB, hotplug_method: 'VirtioMem', hotplug_size: GiB },
    balloon: { size: 0 },
    pmem: [{ file: scratch(), size: 2 * MiB }],
    console: { mode: 'Off' },
  });
  await loop.send('vm.resize', { desired_balloon: MiB });
  await loop.send('vm.boot');
  await loop.send('vm.resize', { desired_ram: 128 * MiB });
  for (const [sizes, message] of [
    [{ desired_ram: 32 * MiB }, /below the 64 MiB/],
    [{ desired_ram: 2 * GiB }, /up to the hotplug_size/],
    [{ desired_ram: 256 * MiB, desired_balloon: GiB }, /would take all/],
    [{ desired_balloon: -1 }, /desired_balloon must be/],
  ]) {
    await expect(loop.send('vm.resize', sizes)).rejects.toThrow(message);
  }
  await loop.send('vm.reboot');
  expect(await loop.send('vm.counters')).toMatchObject({
    __mem: { requested_bytes: 64 * MiB },
    __balloon: { wanted_bytes: MiB },
  });
  expect(await loop.send('vm.info')).toMatchObject({
    config: { memory: { hotplugged_size: 64 * MiB }, balloon: { size: MiB } },
    memory_actual_size: 64 * MiB,
  });
});
