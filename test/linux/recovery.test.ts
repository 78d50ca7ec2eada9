import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { FAST_BOOT, linuxGuest, needs, runInLab } from '../helpers/lab/index.js';
import { LAB_DEADLINE_MS, ProcessSession } from '../helpers/lab/session.js';
import { which } from '../helpers/needs.js';
import { ROOT } from '../helpers/process.js';
import { scratch } from '../helpers/scratch.js';

const KILLS = 20;
const DRIVER = 'test/linux/recovery.lab.js';
const SCRIPT = `
  mount -t ext4 /dev/vda /mnt
  (read line </dev/ttyS0; touch /enough) &
  echo fio starts
  while [ ! -e /enough ]; do
    fio --name=load --filename=/mnt/load --size=1M --rw=randwrite --bs=16k --ioengine=libaio \\
      --iodepth=16 --direct=1 --fsync=32 --loops=2 --verify=crc32c --verify_fatal=1 \\
      --thread --eta=never --output=/fio.log || { cat /fio.log; exit 1; }
    cp /fio.log /mnt/log$RANDOM
  done
  check unmounted umount /mnt
  report errors $(dmesg | grep -ciE 'I/O error|EXT4-fs error|not a head')`;

const run = (program, ...args) => execFileSync(which(program), args, { stdio: 'pipe' });

/** Each runs the driver with these flags, and gives its results and the image afterwards. */
const HYPERVISORS = {
  async qemu(args, files) {
    const flags = [...args, '--initramfs', files.initramfs, '--disk', `path=${files.disk}`];
    const session = new ProcessSession(process.execPath, [ROOT + DRIVER, ...flags], {
      timeout: LAB_DEADLINE_MS,
    });
    onTestFinished(() => session.kill());
    await session.exited();
    return { results: session.results, log: session.log, image: files.disk };
  },
  async kvm(args, files) {
    const flags = [...args, '--initramfs', 'initramfs', '--disk', 'path=disk'];
    const lab = await runInLab({ node: DRIVER, args: flags, files, outputs: ['disk'] });
    return { ...lab, image: join(lab.folder, 'disk') };
  },
};

test.for(['kvm', 'qemu'])(
  `fio --verify on ext4 survives ${KILLS} kills of its disk, on %s`,
  async (hypervisor, t) => {
    needs(t, 'qemu-system-x86_64', 'fio', 'mke2fs', 'e2fsck');
    const { elf, initramfs } = await linuxGuest({
      modules: ['virtio_blk'],
      programs: ['fio'],
      script: SCRIPT,
    });
    const disk = join(scratch(), 'disk');
    run('mke2fs', '-q', '-t', 'ext4', disk, '32M');
    // In the lab, a process that is starting keeps the one CPU from the guest for long.
    const args = [
      `${KILLS}`,
      '--hypervisor',
      hypervisor,
      '--kernel',
      elf,
      '--cmdline',
      `console=ttyS0 nosoftlockup ${FAST_BOOT}`,
    ];
    const { results, log, image } = await HYPERVISORS[hypervisor](args, { initramfs, disk });
    expect(results, log).toMatchObject({
      kills: `${KILLS}`,
      unmounted: 'ok',
      errors: '0',
      status: '0',
    });
    expect(log.match(/has been restarted/g)).toHaveLength(KILLS);
    run('e2fsck', '-fn', image);
  },
);
