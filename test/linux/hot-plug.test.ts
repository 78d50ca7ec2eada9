import { expect, test } from 'vitest';
import { FAST_BOOT, linuxGuest, needs, runInLab } from '../helpers/lab/index.js';

const SCRIPT = `
  await() { until eval "$1"; do sleep 0.3; done; }
  total() { while read key size unit; do echo $size; break; done < /proc/meminfo; }
  cpu1=/sys/devices/system/cpu/cpu1
  online() { await "[ -e $cpu1/online ]"; echo 1 > $cpu1/online; }
  base=$(total)

  if [ -e /dev/vda ]; then
    exec 3</dev/input/event0
    report kept $(head -1 /dev/vda) $(nproc) $(grep -c '^100000000-107ffffff' /proc/iomem)
    await '[ ! -e /dev/vda -a ! -e /sys/bus/pci/devices/0000:00:02.0 ]'
    report left $(ls /sys/bus/pci/devices)
    report button $(head -c 24 <&3 | od -An -j16 -N4 -tu2)
    exit
  fi

  report booted $(ls /sys/bus/pci/slots | wc -l)
  await '[ -e /dev/vda -a -e /sys/class/net/eth0 ]'
  report disk $(head -1 /dev/vda)
  report mac $(cat /sys/class/net/eth0/address)
  ip addr add 10.7.0.2/24 dev eth0; ip link set eth0 up
  check ping ping -c1 -W30 10.7.0.1
  await '[ $(cat /sys/block/vda/size) != 2048 ]'
  report sectors $(cat /sys/block/vda/size)
  await '[ ! -e /sys/class/net/eth0 ]'

  online; await '[ $(total) -gt $base ]'
  report grown $(nproc) $(($(total) - base)) $(taskset 2 cut -d' ' -f39 /proc/self/stat)
  await "[ ! -e $cpu1 -a ! -e /sys/devices/system/memory/memory32 ]"
  await '[ $(cat /sys/bus/acpi/devices/PNP0C80:00/status) = 0 ]'
  report shrunk $(nproc) $(($(total) - base))
  online; report again $(nproc)
  await "[ ! -e $cpu1 ]"; await '[ $(total) -gt $base ]'
  report waiting $(grep NMI: /proc/interrupts | awk '{ print $2 }')
  await 'dmesg | grep -q "NMI received"'
  report nmi $(grep NMI: /proc/interrupts | awk '{ print $2 }')
  sleep 600`;

test('curl takes Linux from create to delete, as devices, vCPUs and memory come and go', async (t) => {
  needs(t, 'qemu-system-x86_64', 'curl');
  const modules = ['virtio_blk', 'virtio_net', 'button', 'evdev'];
  const guest = await linuxGuest({ modules, script: SCRIPT });
  const cmdline = `console=ttyS0 ${FAST_BOOT} memhp_default_state=online_movable`;
  const { results, log } = await runInLab({
    node: 'test/linux/hot-plug.lab.js',
    args: [JSON.stringify({ kernel: guest.elf, initramfs: 'initramfs', cmdline })],
    files: { initramfs: guest.initramfs },
  });
  expect(log).not.toMatch(/belltrap.*warning: (?!this kernel has no)|ACPI (BIOS )?(Error|Warning)/);
  expect(results, log).toMatchObject({
    booted: '31',
    added: '{"id":"_disk0","bdf":"0000:00:02.0"}',
    disk: 'hot-plugged',
    mac: '2e:00:00:00:00:07',
    ping: 'ok',
    sectors: '4096',
    tap: 'false',
    grown: '2 131072 1',
    full: expect.stringMatching(/no space left on device.*free some space.* \[\]$/),
    shrunk: '1 0',
    actual: '192',
    again: '2',
    waiting: '0',
    nmi: '1',
    kept: 'hot-plugged 1 1',
    left: '0000:00:00.0 0000:00:01.0',
    // EV_KEY, KEY_POWER
    button: '1 116',
    status: '0',
  });
});
