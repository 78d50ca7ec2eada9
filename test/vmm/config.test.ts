import { symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { GiB, MiB } from '../../src/base/size.js';
import { charEndOf, listDevices } from '../../src/vmm/config/device-table.js';
import { configFromFlags, splitFlags } from '../../src/vmm/config/flags.js';
import { parseVmConfig } from '../../src/vmm/config/parse.js';
import { validateVmConfig } from '../../src/vmm/config/validate.js';
import { scratch } from '../helpers/scratch.js';

function parse(...args) {
  const config = configFromFlags(splitFlags(['--kernel', 'k', ...args]));
  validateVmConfig(config);
  return config;
}

test("the defaults are Cloud Hypervisor's, and a config survives JSON", () => {
  const config = parse('--rng', '--disk', 'path=a');
  expect(config).toMatchObject({
    cpus: { boot_vcpus: 1, max_vcpus: 1, max_phys_bits: 46 },
    memory: { size: 512 * MiB },
    rng: { src: '/dev/urandom' },
    serial: { mode: 'Null' },
    console: { mode: 'Tty' },
    disks: [{ num_queues: 1, queue_size: 128, sparse: true, image_type: 'Unknown' }],
    transport: 'Pci',
  });
  expect(parseVmConfig(JSON.parse(JSON.stringify(config)))).toEqual(config);
});

test('flags take quotes, brackets, units, empty values, repeats and several values', () => {
  const config = parse(
    ...[
      '--cpus',
      'boot=2,affinity=[0@[1,2],1@[3]],features=,nested=OFF',
      '--memory=size=1.5G,shared=on',
    ],
    ...[
      '--disk',
      'path="a,b é.img",readonly=True,serial=007',
      'path=x=y,lock_granularity=byte-range',
    ],
    ...['--disk', 'path=c,_disable_io_uring=on,image_type=raw,iommu=off', '--transport', 'mmio'],
    ...['--serial', 'file=log', '--console', 'pty', '--cmdline', 'a="b c" -- -x'],
  );
  expect(config).toMatchObject({
    payload: { kernel: 'k', cmdline: 'a="b c" -- -x' },
    cpus: { boot_vcpus: 2, max_vcpus: 2, nested: false },
    memory: { size: 1.5 * GiB },
    disks: [
      { path: 'a,b é.img', readonly: true, serial: '007' },
      { path: 'x=y', lock_granularity: 'ByteRange' },
      { disable_io_uring: true, image_type: 'Raw' },
    ],
    serial: { mode: 'File', file: 'log' },
    console: { mode: 'Pty' },
    transport: 'Mmio',
  });
});

test('each device gets a process, an ID and a slot', () => {
  const config = parse(
    ...['--disk', 'path=a,num_queues=4', 'path=b,id=_disk0,pci_device_id=1'],
    ...['--component', 'module=dev.js,fill_byte=7,other-name=x'],
  );
  expect(listDevices(config)).toMatchObject([
    { id: '__console', slot: 2, device: 'console', options: { mode: 'tty' }, stdio: 'inherit' },
    { id: '_disk1', slot: 3, device: 'block', options: { path: 'a', numQueues: 4 } },
    { id: '_disk0', slot: 1 },
    { id: '__rng', slot: 4, device: 'rng' },
    { id: '_component0', device: resolve('dev.js'), options: { fillByte: '7', otherName: 'x' } },
  ]);
  expect(listDevices(parse('--console', 'off')).map(({ id }) => id)).toEqual(['__rng']);
});

test('network cards and vsock get their processes, and a card keeps its address', () => {
  const cards = ['tap=,mac=,ip=,mask=', 'fd=[5,6],num_queues=4,offload_tso=off', 'user=on'];
  const config = parse('--console', 'off', '--net', ...cards, '--vsock', 'cid=7,socket=v');
  expect(listDevices(config)).toMatchObject([
    { id: '_net0', device: 'net', options: { mac: config.net[0].mac } },
    { id: '_net1', fds: [5, 6], options: { fd: [5, 6], numQueues: 4, offloadTso: false } },
    { id: '_net2', options: { user: true } },
    { id: '__rng' },
    { id: '_vsock0', device: 'vsock', options: { cid: 7, socket: 'v' } },
  ]);
  expect(config.net[0].mac).toMatch(/^2e(:[\da-f]{2}){5}$/);
});

test.each([
  ['--net tap=a,user=on', 'net.0 has both tap and user: keep one'],
  ['--net socket=a', 'add vhost_user=on, or name it with stream='],
  ['--net num_queues=3', 'give an even number'],
  ['--net ip=10.0.0', 'ip must be like 192.168.249.1'],
  ['--vsock cid=2,socket=v', 'cid must be a whole number from 3'],
  ['--kernle x', 'unknown flag --kernle: did you mean --kernel?'],
  ['--constructor x', 'unknown flag --constructor'],
  ['--tpm socket=x', '--tpm is not supported'],
  ['--kernel again', '--kernel takes one value, not 2'],
  ['--initramfs', '--initramfs needs a value'],
  ['--firmware f', 'not both'],
  ['--disk', '--disk needs a value'],
  ['--disk a.img', "--disk: 'a.img' is not KEY=VALUE: write path=a.img"],
  ['--disk path=a,readonly', 'write readonly=VALUE'],
  ['--disk pth=a', "--disk: unknown key 'pth': did you mean path?"],
  ['--disk path=a,path=b', 'path is given twice'],
  ['--disk path="a', 'unmatched quote'],
  ['--disk path=a,direct=maybe', '--disk: direct must be on or off'],
  ['--disk path=a,iommu=on', '--disk: iommu is not supported'],
  ['--disk path=a,queue_size=100', 'power of two'],
  ['--disk path=a,queue_size=65536', 'from 1 to 32768'],
  ['--disk readonly=on', 'disks.0.path is missing'],
  ['--disk path=a,id=x path=b,id=x', 'two devices have the id x'],
  ['--disk path=a,id=__x', 'starts with __'],
  [`--disk${' path=a'.repeat(30)}`, 'takes 31 devices, not 32'],
  ['--cpus boot=0', 'from 1 to 254'],
  ['--cpus boot=2,max=1', 'max_vcpus is below'],
  ['--cpus features=amx', 'features.amx is not supported'],
  ['--memory size=lots', "'lots' is not a size"],
  ['--memory size=512', 'write it like 512M'],
  ['--memory hugepages=on', 'hugepages is not supported'],
  ['--serial screen', '--serial: mode must be one of'],
  ['--serial tty,file=x', 'give one of off, null'],
  ['--serial file=', 'give one of off, null'],
  ['--transport ccw', 'transport must be one of Pci, Mmio'],
  ['--component size=1', '--component: module is missing'],
  ['-x', "'-x' is no flag"],
])('%s is refused', (line, message) => {
  expect(() => parse(...line.split(' '))).toThrow(message);
});

test.each([
  ['console=hvc0 console=ttyS0,115200', true],
  ['console=ttyS0 console=hvc0', false],
  ['', false],
])("with both ends on the terminal, '%s' gives the keys to one of them", (cmdline, toSerial) => {
  const config = parse('--serial', 'tty', '--cmdline', cmdline);
  const inputs = ['serial', 'console'].map((name) => charEndOf(config, name).input);
  expect(inputs).toEqual([toSerial, !toSerial]);
});

test('output may not overwrite a file that the VM reads, by any path', () => {
  const [disk, link] = ['disk', 'link'].map((name) => join(scratch(), name));
  writeFileSync(disk, 'data');
  symlinkSync(disk, link);
  expect(() => parse('--disk', `path=${disk}`, '--serial', `file=${link}`)).toThrow(/overwrite/);
});

test('JSON takes nulls, unknown keys and the older spelling, and errors name the field', () => {
  const older = { kernel: { path: 'k' }, cmdline: { args: 'a' }, net: null, fs: [], novel: 1 };
  expect(parseVmConfig(older).payload).toEqual({ kernel: 'k', cmdline: 'a' });
  expect(() => parseVmConfig({ disks: [{ direct: 1 }] })).toThrow(
    'disks.0.direct must be on or off',
  );
  expect(() => parseVmConfig({ cpus: { boot_vcpus: 1 } })).toThrow('cpus.max_vcpus is missing');
  expect(() => parseVmConfig({ tpm: { socket: 's' } })).toThrow('tpm is not supported');
  expect(() => parseVmConfig({ payload: { cmdline: 'a\0b' } })).toThrow('cannot hold a zero byte');
  expect(() => parseVmConfig('text')).toThrow('must be an object');
});
