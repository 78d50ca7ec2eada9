import { expect, test } from 'vitest';
import { listDevices } from '../../src/vmm/config/device-table.js';
import { configFromFlags, splitFlags } from '../../src/vmm/config/flags.js';
import { validateVmConfig } from '../../src/vmm/config/validate.js';
import { deviceArguments } from '../../src/vmm/qemu/devices.js';
import { needs } from '../helpers/needs.js';
import { belltrap, ROOT } from '../helpers/process.js';

function configOf(line) {
  const config = configFromFlags(splitFlags(['--kernel', 'k', ...line.split(' ')]));
  validateVmConfig(config);
  return config;
}
const backEndOf = (line) => listDevices(configOf(line)).find((each) => each.backEnd).backEnd;

test.each([
  ['--disk vhost_user=on,socket=s,num_queues=2', 2, [128, 128]],
  ['--net vhost_user=on,socket=s,queue_size=512', 1, [512, 512]],
  ['--fs tag=t,socket=s,num_queues=2', 26, [1024, 1024, 1024]],
  ['--generic-vhost-user device_type=vsock,socket=s,queue_sizes=[8,16,32]', 19, [8, 16, 32]],
  ['--generic-vhost-user device_type=42,socket=s,queue_sizes=8', 42, [8]],
])('%s names a back end', (line, type, queueSizes) => {
  expect(backEndOf(line)).toMatchObject({ socket: 's', profile: { type, queueSizes } });
});

test.each([
  ['--disk vhost_user=on', 'give socket=PATH'],
  ['--disk socket=s', 'add vhost_user=on'],
  ['--disk vhost_user=on,socket=s,readonly=on', "are the back end's"],
  ['--net vhost_user=on,socket=s,num_queues=4', 'one pair of queues'],
  ['--net vhost_user=on,socket=s,mac=1:2', 'mac'],
  [`--fs socket=s,tag=${'é'.repeat(19)}`, '36 bytes'],
  ['--generic-vhost-user device_type=blok,socket=s,queue_sizes=[8]', 'block'],
  ['--generic-vhost-user device_type=4,socket=s,queue_sizes=[8,9]', 'power of two'],
  ['--generic-vhost-user device_type=4,socket=s', 'queue_sizes is missing'],
  ['--hypervisor xen', 'one of Auto, Kvm, Qemu'],
])('%s is refused', (line, cause) => {
  expect(() => configOf(line)).toThrow(cause);
});

test("QEMU's options are escaped, and follow its version", () => {
  const disk = { id: 'd', slot: 17, socket: 'a,b', mode: 'client', type: 2, queueSizes: [4096] };
  expect(deviceArguments(disk, 702).join(' ')).toMatch(
    /path=a,,b,reconnect=1 .*num-queues=1,queue-size=1024,addr=11$/,
  );
  expect(deviceArguments(disk, 1000)[1]).toMatch(/,reconnect-ms=1000$/);
});

const onQemu = (flags, options) =>
  belltrap(['run', '--kernel', `${ROOT}dist/guest.elf`, '--hypervisor', 'qemu', ...flags], options);

test('a host with no QEMU is told what to install', async () => {
  const { status, stderr } = await onQemu([], { env: { PATH: '/nowhere' } }).exited;
  expect([status, stderr]).toEqual([
    1,
    expect.stringMatching(/^.*install qemu-system-x86_64.*\n$/),
  ]);
});

test.for([
  [`--component module=${ROOT}test/fixtures/upper-device.ts`, 'a device of type 42'],
  ['--transport mmio', 'mmio needs KVM'],
  ['--disk vhost_user=on,socket=/no/such/socket', 'start its back end first'],
])('on QEMU, %s is refused in one line', async ([line, cause], t) => {
  needs(t, 'qemu-system-x86_64');
  const { status, stderr } = await onQemu(line.split(' ')).exited;
  expect([status > 0, stderr.trimEnd().split('\n')]).toEqual([
    true,
    [expect.stringContaining(cause)],
  ]);
});
