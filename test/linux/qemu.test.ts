import { readdirSync, readFileSync } from 'node:fs';
import { ControlLoop, probeKvm } from 'belltrap/vmm';
import { expect, test } from 'vitest';
import { parseVmConfig } from '../../src/vmm/config/parse.js';
import { QemuMachine } from '../../src/vmm/qemu/qemu-machine.js';
import { makeImage } from '../helpers/block.js';
import { FAST_BOOT, linuxGuest, needs } from '../helpers/lab/index.js';
import { belltrap as session, connectSession } from '../helpers/lab/inside.js';
import { belltrap, ROOT } from '../helpers/process.js';
import { scratch } from '../helpers/scratch.js';
import { eventually, serve } from '../helpers/vhost.js';

const timeout = 180_000;
const cmdline = `console=ttyS0 ${FAST_BOOT}`;

test('run boots Linux with no further flag, and says so if it takes QEMU', async (t) => {
  needs(t, 'qemu-system-x86_64');
  const script = 'head -c 5 /dev/vda >/dev/hvc0; echo guest | dd of=/dev/vda conv=fsync';
  const guest = await linuxGuest({ modules: ['virtio_blk', 'virtio_console'], script });
  const image = makeImage(1 << 20, 'hello');
  const flags = ['--kernel', guest.bzImage, '--initramfs', guest.initramfs];
  const ended = await belltrap(['run', ...flags, '--disk', `path=${image}`], { timeout }).exited;
  expect(ended).toMatchObject({ status: 0, stdout: expect.stringContaining('hello') });
  expect(ended.stderr).toMatch(probeKvm().runsLinux ? /^$/ : /^belltrap: using QEMU's.*\n$/);
  expect(readFileSync(image, 'latin1').slice(0, 5)).toBe('guest');
});

test('on QEMU a guest has its devices and their counters, across both kinds of reboot', async (t) => {
  needs(t, 'qemu-system-x86_64');
  const guest = await linuxGuest({
    modules: ['virtio_blk', 'virtio_net', 'virtio-rng'],
    script: `
      ip link set eth0 up; ip address add 192.0.2.1/24 dev eth0
      arping -q -f -w 60 -I eth0 192.0.2.2 && arp=answered
      echo virtio_rng.1 >/sys/class/misc/hw_random/rng_current
      echo "up: $(nproc) $(head -c 4 /dev/vda) $(head -c 256 /dev/hwrng | tail -c 4) $arp" \\
        $(cat /sys/class/net/eth0/address) $(readlink /sys/block/vda | cut -d/ -f4)
      read -r line; eval "$line"`,
  });
  const socket = `${scratch()}/serial`;
  const net = await serve(`${ROOT}test/linux/arp-device.js`);
  await using loop = new ControlLoop();
  await loop.send('vm.create', {
    hypervisor: 'Qemu',
    payload: { kernel: guest.elf, initramfs: guest.initramfs, cmdline },
    cpus: { boot_vcpus: 2, max_vcpus: 2 },
    serial: { mode: 'Socket', socket },
    console: { mode: 'Pty' },
    disks: [{ path: makeImage(1 << 20, 'disk'), num_queues: 2, id: 'a,b' }],
    net: [{ vhost_user: true, vhost_socket: net.socket, mac: '2e:00:00:00:00:01' }],
    components: [{ module: `${ROOT}test/linux/fill-device.js`, options: { fillByte: 66 } }],
  });
  await loop.send('vm.boot');
  const serial = await connectSession(socket, { timeout, echo: false });
  loop.guestStopped().catch((error) => serial.fail(error.message));
  const { device_tree: tree, config } = await loop.send('vm.info');
  expect(config.console.file).toMatch(/^\/dev\/pts\//);
  const up = async () =>
    expect((await serial.expect(/up: (.*)\n/))[1]).toBe(
      `2 disk BBBB answered 2e:00:00:00:00:01 ${tree['a,b'].pci_bdf}`,
    );
  await up();
  serial.send('reboot -f\n');
  await up();
  await loop.send('vm.reboot');
  await up();
  serial.send('true\n');
  await loop.guestStopped();
  expect((await loop.send('vm.counters'))['a,b'].read_ops).toBeGreaterThanOrEqual(3);
  expect((await loop.send('vm.info')).device_tree).toEqual(tree);
  await loop.send('vm.shutdown');
  expect(() => process.kill(tree['a,b'].pid, 0)).toThrow('ESRCH');
});

test('a paused guest makes no requests, and goes on when resumed', async (t) => {
  needs(t, 'qemu-system-x86_64');
  const config = parseVmConfig({
    payload: { kernel: `${ROOT}dist/guest.elf`, cmdline: 'program=disk count=0' },
    disks: [{ path: makeImage() }],
    console: { mode: 'Off' },
  });
  await using machine = await QemuMachine.boot(config, { report() {}, stopped() {} });
  const requests = async () => (await machine.devices[0].link.counters()).requests;
  const passes = (count) => eventually(async () => expect(await requests()).toBeGreaterThan(count));
  await passes(10);
  await machine.pause();
  const atRest = await requests();
  for (let i = 0; i < 50; i++) expect(await requests()).toBe(atRest);
  await machine.resume();
  await passes(atRest + 10);
});

test('QEMU does not outlive a monitor that is killed', async (t) => {
  needs(t, 'qemu-system-x86_64');
  const marker = `program=idle ${scratch()}`;
  const withMarker = () =>
    readdirSync('/proc').filter((pid) => {
      try {
        return readFileSync(`/proc/${pid}/cmdline`, 'utf8').includes(marker);
      } catch {
        return false;
      }
    });
  const flags = ['--kernel', `${ROOT}dist/guest.elf`, '--cmdline', marker, '--serial', 'tty'];
  const { child, output } = belltrap(['run', '--hypervisor', 'qemu', ...flags]);
  await eventually(() => expect(output.stdout).toContain('hello over the UART'));
  expect(withMarker().length).toBeGreaterThan(1);
  child.kill('SIGKILL');
  await eventually(() => expect(withMarker()).toEqual([]));
});

test("demo --linux --exec gives a command's bytes and its status", async (t) => {
  needs(t, 'qemu-system-x86_64');
  const command = `echo 'it''s' >file; sync; cat file; grep -c '^/dev/vda /mnt' /proc/mounts; exit 7`;
  const ended = await belltrap(['demo', '--linux', '--exec', command], { timeout }).exited;
  expect(ended).toMatchObject({ status: 7, stdout: 'its\n1\n' });
});

test('demo --linux gives a shell', async (t) => {
  needs(t, 'qemu-system-x86_64');
  const demo = session(['demo', '--linux'], { timeout, echo: false });
  await demo.expect('belltrap:/mnt# ');
  demo.send('echo $((6 * 7)) $(tty)\n');
  await demo.expect('42 /dev/hvc0');
  demo.send('exit\n');
  expect(await demo.exited()).toBe(0);
});
