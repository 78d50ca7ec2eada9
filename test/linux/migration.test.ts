import { expect, test } from 'vitest';
import { FAST_BOOT, linuxGuest, needs, runInLab } from '../helpers/lab/index.js';

const MODULES = [
  ...['virtio_blk', 'virtio_net', 'virtio_console', 'virtio-rng', 'virtiofs', 'virtio_balloon'],
  ...['virtio_mem', 'virtio_pmem', 'nd_pmem', 'vmw_vsock_virtio_transport'],
];

const SCRIPT = `
  echo 1 > /sys/devices/system/cpu/cpu1/online
  ip addr add 10.8.0.2/24 dev eth0; ip link set eth0 up
  mount -t virtiofs folder /mnt; exec 3</mnt/file; read first <&3
  echo before > /dev/hvc0
  until [ -b /dev/pmem0 ]; do sleep 1; done
  echo kept | dd of=/dev/pmem0 conv=fsync status=none
  fio --name=load --filename=/dev/vda --direct=1 --ioengine=libaio --iodepth=4 --rw=randwrite \\
    --verify=crc32c --verify_backlog=8 --verify_fatal=1 --time_based --runtime=1h \\
    --rate_iops=4 --thread --eta=never > /fio.log 2>&1 &
  fio=$!
  # Each step is read on the other vCPU.
  (last=0; cpu=1; while sleep 3; do
    cpu=$((3 - cpu)); now=$(taskset $cpu cat /proc/uptime); now=\${now%%.*}
    [ $now -gt $last ] && [ $last = 0 -o $now -lt $((last + 300)) ] || echo "$last $now" >> /jumps
    last=$now; echo $now > /ticked
  done) &
  # The emulated CPU draws a warning at boot.
  dmesg -c > /dev/null
  report ready 1
  nc -l -p 7 -e cat

  check running kill -INT $fio; wait $fio
  report fio $(grep -o 'err= *[0-9]*' /fio.log) $(grep -c 'rwts: total=[1-9]' /fio.log) $(grep -c 'bad ' /fio.log)
  check clock test -s /ticked -a ! -e /jumps
  read second <&3; report folder $first $second
  report pmem $(dd if=/dev/pmem0 iflag=direct count=1 status=none | head -1)
  report entropy $(head -c 256 /dev/hwrng | wc -c)
  report forks $(dmesg | grep -c 'reseeded due to virtual machine fork')
  report cpus $(nproc)
  report complaints none$(dmesg | grep -iE 'unstable|stall|lockup|call trace|ACPI error')
  echo after > /dev/hvc0`;

test('Linux under fio, with every device, is snapshotted, restored, and moved there and back', async (t) => {
  needs(t, 'qemu-system-x86_64', 'curl', 'fio');
  // The cloud kernel has no driver for the VM generation ID.
  const guest = await linuxGuest({
    flavour: 'generic',
    modules: MODULES,
    programs: ['fio'],
    script: SCRIPT,
  });
  const cmdline = `console=ttyS0 ${FAST_BOOT} maxcpus=1 memhp_default_state=online`;
  const { results, log } = await runInLab({
    node: 'test/linux/migration.lab.js',
    args: [JSON.stringify({ kernel: guest.elf, initramfs: 'initramfs', cmdline })],
    files: { initramfs: guest.initramfs },
    memory: 3072,
  });
  expect(log).not.toMatch(/belltrap.*warning: (?!this kernel has no)/);
  expect(results, log).toMatchObject({
    'resets.paused': '0',
    'resets.restored': '1',
    'there.source': '0',
    'back.source': '0',
    echo: 'before there back ',
    actual: '399',
    running: 'ok',
    fio: 'err= 0 1 0',
    clock: 'ok',
    folder: 'one two',
    pmem: 'kept',
    entropy: '256',
    forks: '1',
    cpus: '2',
    complaints: 'none',
    console: 'before after ',
  });
});
