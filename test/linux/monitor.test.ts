import { execFileSync } from 'node:child_process';
import { createHash, randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Payload } from '../../src/vmm/arch/x86/boot/payload.js';
import { FAST_BOOT, linuxGuest, needs, runInLab } from '../helpers/lab/index.js';
import { which } from '../helpers/needs.js';
import { belltrap, ROOT } from '../helpers/process.js';
import { scratch } from '../helpers/scratch.js';

/** Two vCPUs take turns on the lab's one CPU, so most cases start the second from the script. */
const LATE_CPU = 'maxcpus=1';

/** Each pairing of format and transport, with the less usual paths spread over them. */
const CASES = [
  {
    name: 'elf-pci',
    kernel: 'elf',
    transport: 'pci',
    onTty: 'console',
    memory: '3200M',
    irq: 'MSI',
  },
  {
    name: 'bzImage-mmio',
    kernel: 'bzImage',
    transport: 'mmio',
    onTty: 'console',
    reboot: 'k',
    more: LATE_CPU,
  },
  {
    name: 'elf-mmio',
    kernel: 'elf',
    transport: 'mmio',
    onTty: 'serial',
    reboot: 't',
    more: LATE_CPU,
  },
  {
    name: 'bzImage-pci',
    kernel: 'bzImage',
    transport: 'pci',
    onTty: 'serial',
    more: `${LATE_CPU} pci=nomsi`,
  },
];

const SCRIPT = `
  echo 1 > /sys/devices/system/cpu/cpu1/online
  mount -t ext4 /dev/vda /mnt
  boot=1; [ -e /mnt/written ] && boot=2
  echo 'ttyS0?'; read serial
  exec 3<>/dev/hvc0; echo 'hvc0?' >&3; read console <&3
  report $name.talk$boot $serial $console
  if [ $boot = 1 ]; then
    dd if=/dev/hwrng of=/mnt/entropy bs=256 count=1 iflag=fullblock status=none
    cat /mnt/seed /mnt/entropy /mnt/seed > /mnt/written
    umount /mnt; stty onlcr; reboot -f
  fi
  report $name.sum $(md5sum < /mnt/written)
  umount /mnt
  report $name.cpus $(nproc)
  report $name.top $(grep 'System RAM' /proc/iomem | tail -1)
  report $name.device $(readlink -f /sys/block/vda)
  report $name.irq $(grep -m1 virtio1 /proc/interrupts)
  echo virtio_rng.1 > /sys/class/misc/hw_random/rng_current
  report $name.component $(head -c 256 /dev/hwrng | tail -c 8)`;

const run = (program, ...args) => execFileSync(which(program), args, { stdio: 'pipe' });

test("Debian's kernel boots, works, reboots and powers off, in each format on each transport", async (t) => {
  needs(t, 'qemu-system-x86_64', 'mke2fs', 'e2fsck', 'debugfs');
  const modules = ['virtio_mmio', 'virtio_blk', 'virtio_console', 'virtio-rng'];
  const guest = await linuxGuest({ modules, script: SCRIPT });
  const [contents, image, seed] = [scratch(), join(scratch(), 'ext4'), randomBytes(300_000)];
  writeFileSync(join(contents, 'seed'), seed);
  run('mke2fs', '-q', '-t', 'ext4', '-b', '4096', '-d', contents, image, '16M');

  const jobs = CASES.map(({ name, kernel, transport, onTty, memory, reboot = 'a', more = '' }) => {
    const flags = Object.entries({
      kernel: guest[kernel],
      initramfs: 'initramfs',
      cmdline: `console=ttyS0 ${FAST_BOOT} reboot=${reboot} ${more} name=${name}`,
      cpus: 'boot=2',
      memory: `size=${memory ?? '192M'}`,
      disk: `path=${name},num_queues=2`,
      component: `module=${ROOT}test/linux/fill-device.js,fill_byte=66`,
      transport,
    });
    return { name, onTty, flags: flags.flatMap(([flag, value]) => [`--${flag}`, value]) };
  });
  const names = CASES.map(({ name }) => name);
  const { results, folder, log } = await runInLab({
    node: 'test/linux/monitor.lab.js',
    args: [JSON.stringify(jobs)],
    files: {
      initramfs: guest.initramfs,
      ...Object.fromEntries(names.map((name) => [name, image])),
    },
    outputs: names,
  });

  // The lab boots without Landlock.
  expect(log).not.toMatch(/belltrap.*warning: (?!this kernel has no Landlock)/);
  for (const { name, transport, memory, irq = 'fasteoi' } of CASES) {
    const file = (path) => run('debugfs', '-R', `cat ${path}`, join(folder, name));
    run('e2fsck', '-fn', join(folder, name));
    expect(new Set(file('entropy')).size).toBeGreaterThan(100);
    const written = Buffer.concat([seed, file('entropy'), seed]);
    expect(file('written').equals(written)).toBe(true);
    expect(results, log).toMatchObject({
      [`${name}.talk1`]: 'serial-1 console-1',
      [`${name}.talk2`]: 'serial-2 console-2',
      [`${name}.sum`]: `${createHash('md5').update(written).digest('hex')} -`,
      [`${name}.cpus`]: '2',
      [`${name}.top`]: expect.stringMatching(memory ? /^100000000-107ffffff/ : /-0bffffff/),
      [`${name}.device`]: expect.stringContaining(
        transport === 'pci' ? '0000:00:02.0' : 'LNRO0005',
      ),
      [`${name}.irq`]: expect.stringContaining(irq),
      [`${name}.component`]: 'BBBBBBBB',
      [`${name}.status`]: '0',
    });
  }
});

test("Debian's kernel is known for Linux, which not every KVM can run, in either format", async () => {
  const guest = await linuxGuest({ script: 'true' });
  for (const kernel of [guest.elf, guest.bzImage]) {
    using payload = new Payload({ payload: { kernel }, memory: { size: 2 ** 28 } });
    expect(payload.isLinux).toBe(true);
    const small = await belltrap(['run', '--kernel', kernel, '--memory', 'size=32M']).exited;
    expect(small.stderr).toMatch(/^belltrap: 32 MiB of memory is too small.*\n$/);
  }
});
