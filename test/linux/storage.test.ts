import { execFileSync } from 'node:child_process';
import { createHash, randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { FAST_BOOT, linuxGuest, needs, runInLab } from '../helpers/lab/index.js';
import { which } from '../helpers/needs.js';
import { belltrap } from '../helpers/process.js';
import { checkImage, createQcow2, MiB, qemuImg } from '../helpers/qcow2.js';
import { scratch } from '../helpers/scratch.js';

const run = (program, ...args) => execFileSync(which(program), args, { stdio: 'pipe' });
const SEED = randomBytes(300_000);

/** Each disk starts as one compressed image: vda has it as its backing file. */
const DISKS = `
  for disk in $(ls /sys/block | grep vd); do
    mount -t ext4 /dev/$disk /mnt
    cat /mnt/seed /mnt/seed > /mnt/written; cp /mnt/seed /mnt/removed; sync; rm /mnt/removed; sync
    check $disk.trim fstrim /mnt
    umount /mnt; mount -t ext4 /dev/$disk /mnt
    report $disk.sum $(md5sum < /mnt/written)
    umount /mnt
  done`;

function makeDisks() {
  const [contents, folder] = [scratch(), scratch()];
  writeFileSync(`${contents}/seed`, SEED);
  run('mke2fs', '-q', '-t', 'ext4', '-b', '4096', '-d', contents, `${folder}/raw`, '16M');
  qemuImg('convert', '-c', '-O', 'qcow2', `${folder}/raw`, `${folder}/base`);
  createQcow2(`${folder}/top`, '16M', 'backing_file=base,backing_fmt=qcow2');
  return { folder, base: readFileSync(`${folder}/base`) };
}

function expectDisks(disks, results, folder, base) {
  const written = Buffer.concat([SEED, SEED]);
  const sum = `${createHash('md5').update(written).digest('hex')} -`;
  for (const disk of disks) {
    expect(results).toMatchObject({ [`${disk}.trim`]: 'ok', [`${disk}.sum`]: sum });
  }
  expect(readFileSync(`${folder}/base`).equals(base)).toBe(true);
  expect(checkImage(`${folder}/top`)).toEqual({ leaks: 0 });
  qemuImg('convert', '-O', 'raw', `${folder}/top`, `${folder}/after`);
  run('e2fsck', '-fn', `${folder}/after`);
  expect(run('debugfs', '-R', 'cat written', `${folder}/after`).equals(written)).toBe(true);
}

test('Linux uses qcow2 and ephemeral disks under QEMU', async (t) => {
  needs(t, 'qemu-system-x86_64', 'qemu-img', 'mke2fs', 'e2fsck', 'debugfs');
  const guest = await linuxGuest({ modules: ['virtio_blk'], script: DISKS });
  const { folder, base } = makeDisks();
  const { status, stdout, stderr } = await belltrap(
    [
      ...['run', '--hypervisor', 'qemu', '--kernel', guest.bzImage, '--initramfs', guest.initramfs],
      ...['--cmdline', `console=ttyS0 ${FAST_BOOT}`, '--serial', 'tty', '--console', 'off'],
      ...['--disk', `path=${folder}/top,backing_files=on`, `path=${folder}/base,ephemeral=on`],
    ],
    { timeout: 200_000 },
  ).exited;
  expect(status, stderr).toBe(0);
  const results = [...stdout.matchAll(/@@(.*?)=(.*?)@@/g)].map(([, name, value]) => [name, value]);
  expectDisks(['vda', 'vdb'], Object.fromEntries(results), folder, base);
});

/** `step` waits for the host, which is storage.lab.js. */
const MEMORY = `
  step() { echo "step $1."; read _; }
  total() { awk '/MemTotal/ { print $2 }' /proc/meminfo; }
  echo online_movable > /sys/devices/system/memory/auto_online_blocks
  mount -t tmpfs -o size=90% none /mnt

  for n in 0 1; do
    until [ -e /dev/pmem$n ]; do sleep 0.2; done
    report pmem$n.before $(head -c 6 /dev/pmem$n)
    printf guest! | dd of=/dev/pmem$n conv=fsync status=none
    report pmem$n.after $(head -c 6 /dev/pmem$n)
  done
  step flushed

  dd if=/dev/zero of=/mnt/fill bs=1M count=32 status=none; step filled; rm /mnt/fill; step freed
  blocks() { ls -d /sys/devices/system/memory/memory[0-9]* | wc -l; }
  await() { for try in $(seq 300); do eval "$1" && return; sleep 0.3; done; }
  start=$(total) few=$(blocks)
  # The device knows of a change before Linux has finished with it.
  step plug; await '[ $(($(total) - start)) -ge 131072 ]'; report plugged $(($(total) - start))
  dd if=/dev/zero of=/mnt/fill bs=1M count=16 status=none
  dd if=/dev/vda of=/mnt/copy bs=256k count=1 iflag=direct status=none
  check plugged.dma test "$(md5sum < /mnt/copy)" = "$(head -c 262144 /dev/vda | md5sum)"
  step used; rm /mnt/copy /mnt/fill
  step unplug; await '[ $(blocks) = $few ]'; report unplugged $(($(total) - start))
  # Free memory in pieces too small to be reported, which only the balloon can give back.
  awk 'BEGIN { for (s = "x"; length(s) < 65536;) s = s s; for (i = 0; i < 192; i++) printf "%s", s > ("/mnt/" i % 2) }'
  rm /mnt/0
  step inflate; await '[ $((start - $(total))) -ge 6144 ]'; report inflated $((start - $(total)))
  step deflate; await '[ $(total) -ge $start ]'; report deflated $((start - $(total)))`;

test('Linux uses qcow2, pmem, virtio-mem and the balloon on our monitor', async (t) => {
  needs(t, 'qemu-system-x86_64', 'qemu-img', 'mke2fs', 'e2fsck', 'debugfs');
  const modules = ['virtio_blk', 'virtio_balloon', 'virtio_mem', 'nd_pmem', 'virtio_pmem'];
  const guest = await linuxGuest({ modules, script: DISKS + MEMORY });
  const { folder: source, base } = makeDisks();
  const pmem = Buffer.alloc(16 * MiB, 'host..');
  const { results, folder, log } = await runInLab({
    node: 'test/linux/storage.lab.js',
    args: [guest.elf, `console=ttyS0 ${FAST_BOOT}`],
    files: { initramfs: guest.initramfs, base, top: `${source}/top`, kept: pmem, discarded: pmem },
    outputs: ['base', 'top', 'kept', 'discarded'],
  });

  expect(log).not.toMatch(/: warning: (?!this kernel has no)/);
  expectDisks(['vda'], results, folder, base);
  expect(results, log).toMatchObject({
    'pmem0.before': 'host..',
    'pmem0.after': 'guest!',
    'pmem1.before': 'host..',
    'pmem1.after': 'guest!',
    plugged: String(128 * 1024),
    'plugged.dma': 'ok',
    unplugged: '0',
    inflated: String(6 * 1024),
    deflated: '0',
  });
  expect(readFileSync(`${folder}/kept`).toString('latin1', 0, 12)).toBe('guest!host..');
  expect(readFileSync(`${folder}/discarded`).equals(pmem)).toBe(true);
  const host = JSON.parse(results.host);
  expect(host.flushes).toBeGreaterThan(0);
  expect(host.freedByReporting).toBeGreaterThan(8 * MiB);
  expect(host.freedByUnplugging).toBeGreaterThan(2 * MiB);
  expect(host.freedByInflating).toBeGreaterThan(3 * MiB);
  expect(host.actualWhenInflated).toBe(250 * MiB);
  expect(host.guestTotal).toBeGreaterThan(100 * MiB);
});
