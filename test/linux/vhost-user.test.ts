import { createHash, randomBytes } from 'node:crypto';
import { readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { makeImage } from '../helpers/block.js';
import { bootQemu, FAST_BOOT, linuxGuest, needs, runInLab } from '../helpers/lab/index.js';
import { startQemu } from '../helpers/lab/qemu.js';
import { isListeningAt } from '../helpers/listening.js';
import { belltrap } from '../helpers/process.js';
import { scratch } from '../helpers/scratch.js';

const MiB = 2 ** 20;
/** In MiB. At a multiple of 256 KiB, QEMU 7.2 misses some of its software CPU's own writes. */
const ODD_MEMORY = 512 + 1 / 128;
const until = (check) => vi.waitFor(check, { timeout: 120_000, interval: 100 });

async function device(args, socket = `${scratch()}/vhost`) {
  const running = belltrap(['device', ...args, '--vhost-user', socket], { timeout: 500_000 });
  await until(() => expect(isListeningAt(socket)).toBe(true));
  return { ...running, socket };
}

const attach = (id, { socket }, model) => [
  ...['-chardev', `socket,id=${id},path=${socket}${model.includes('blk') ? ',reconnect=1' : ''}`],
  ...['-device', `${model},chardev=${id},id=${id}`],
];

// Each disk's first 4 MiB are written once, the next 4 are the host's, and the rest takes the load.
const OBEDIENT = `
  FIO='fio --verify=crc32c --verify_fatal=1 --verify_state_save=0 --ioengine=libaio --direct=1
    --iodepth=16 --rw=randwrite --bsrange=4k-64k --thread'
  once() { $FIO --size=4M $1 --name=a --filename=/dev/vda --name=b --filename=/dev/vdb; }
  load() {
    $FIO --offset=8M --size=2M --time_based --runtime=900 --verify_backlog=32 \\
      --name=a --filename=/dev/vda --name=b --filename=/dev/vdb --numjobs=4 \\
      --offset_increment=2M --cpus_allowed=0-3 --cpus_allowed_policy=split >/tmp/fio 2>&1 &
    fio=$!
  }
  writes() { awk '{print $5}' /sys/block/$1/stat; }
  busy() {
    for disk in vda vdb; do
      goal=$(($(writes $disk) + 300))
      while [ $(writes $disk) -lt $goal ]; do kill -0 $fio || return; sleep 0.2; done
    done
    ! grep -i -e verify: -e error /tmp/fio
  }
  # Only the device writes these pages, so only its dirty log can carry them to the destination.
  cached() {
    exec 3</dev/vda 4</dev/vdb
    while :; do for disk in vda vdb; do
      blockdev --flushbufs /dev/$disk
      dd if=/dev/$disk of=/dev/null bs=1M skip=4 count=4 status=none
      sleep 1
      echo $disk $(dd if=/dev/$disk bs=1M skip=4 count=4 status=none | md5sum) >>/tmp/sums
    done; done
  }
  rounds() { goal=$(($(wc -l </tmp/sums) + $1)); until [ $(wc -l </tmp/sums) -ge $goal ]; do sleep 0.2; done; }
  : >/tmp/sums; echo 'ready?'
  while read -r line; do eval "$line"; done`;

async function check(vm, name, command) {
  vm.send(`check ${name} ${command}\n`);
  expect(await vm.result(name), name).toBe('ok');
}

test('fio verifies on stock QEMU across a reboot, a pause, a killed device and a migration', async (t) => {
  needs(t, 'qemu-system-x86_64', 'fio');
  const modules = ['virtio_blk', 'virtio-rng'];
  const guest = await linuxGuest({ modules, programs: ['fio'], script: OBEDIENT });
  const disks = ['vda', 'vdb'].map((name, i) => {
    const [path, seed] = [makeImage(), randomBytes(4 * MiB)];
    writeFileSync(path, Buffer.concat([Buffer.alloc(4 * MiB), seed]));
    truncateSync(path, 16 * MiB);
    const flags = ['block', '--path', path, ...(i ? ['--num-queues', '4', '--threads', '2'] : [])];
    const model = `vhost-user-blk-pci,num-queues=${i ? 4 : 1},addr=${5 + i}`;
    return { name, flags, model, sum: createHash('md5').update(seed).digest('hex') };
  });
  const serveDisks = (...more) =>
    Promise.all(disks.map(({ flags }) => device([...flags, ...more])));
  const boot = (served, ...more) => {
    const args = disks.flatMap(({ name, model }, i) => attach(name, served[i], model));
    return bootQemu(guest, {
      cpus: 4,
      memory: ODD_MEMORY,
      args: [...args, ...more],
      timeout: 480_000,
    });
  };
  const [sources, rng] = await Promise.all([serveDisks(), device(['rng'])]);
  const vm = boot(sources, ...attach('rng', rng, 'vhost-user-rng-pci,addr=7'));
  const qmp = await vm.qmp();
  const entropy = "eval '[ $(head -c 4096 /dev/hwrng | gzip | wc -c) -gt 4096 ]'";

  await vm.expect('ready?');
  await check(vm, 'queues', 'test -d /sys/block/vdb/mq/3 -a ! -d /sys/block/vda/mq/1');
  await check(vm, 'written', 'once');
  await check(vm, 'entropy', entropy);
  vm.send('reboot -f\n');
  await vm.expect('ready?');
  await check(vm, 'rebooted', 'once --verify_only');
  vm.send('load\n');
  await check(vm, 'loaded', 'busy');

  for (const command of ['stop', 'cont', 'stop', 'cont']) await qmp.execute(command);
  await check(vm, 'resumed', 'busy');
  await check(vm, 'entropy-again', entropy);

  sources[1].child.kill('SIGKILL');
  await sources[1].exited;
  sources[1] = await device(disks[1].flags, sources[1].socket);
  await check(vm, 'recovered', 'busy');

  // QEMU 7.2 migrates no guest that has a vhost-user entropy device.
  await qmp.execute('device_del', { id: 'rng' });
  await qmp.event('DEVICE_DELETED');
  vm.send('cached &\n');
  const [targets, uri] = [await serveDisks('--incoming'), `unix:${scratch()}/migration`];
  const next = boot(targets, '-incoming', 'defer');
  await (await next.qmp()).execute('migrate-incoming', { uri });
  // Slow at first, so that the device writes to pages that have already been sent.
  await qmp.execute('migrate-set-parameters', { 'downtime-limit': 1 });
  await qmp.execute('migrate', { uri });
  const progress = () => qmp.execute('query-migrate');
  await until(async () => {
    const { status, ram } = await progress();
    expect(status === 'completed' || ram?.['dirty-sync-count'] > 10).toBe(true);
  });
  await qmp.execute('migrate-set-parameters', { 'downtime-limit': 10_000 });
  await until(async () => expect((await progress()).status).toBe('completed'));
  await qmp.execute('quit').catch(() => undefined);

  await check(next, 'migrated', 'busy');
  await check(next, 'reread', 'rounds 2');
  await check(next, 'kept', 'once --verify_only');
  next.send('report sums $(sort -u /tmp/sums)\n');
  expect(await next.result('sums')).toBe(
    disks.map(({ name, sum }) => `${name} ${sum} -`).join(' '),
  );
  const logs = [...sources, rng, ...targets].map(({ output }) => output.stderr);
  expect(logs.join('')).not.toMatch(/refused|dropping|has stopped/);
});

test('SeaBIOS boots from our disk', async (t) => {
  needs(t, 'qemu-system-x86_64');
  // mov al, 0x21; out 0xf4, al; hlt. QEMU then exits with twice that, plus one.
  const image = makeImage(MiB, `${'\xb0\x21\xe6\xf4\xf4'.padEnd(510, '\0')}\x55\xaa`);
  const disk = await device(['block', '--path', image, '--num-queues', '4']);
  const vm = startQemu([
    ...['-machine', 'pc,memory-backend=ram', '-device', 'isa-debug-exit,iobase=0xf4'],
    ...['-object', 'memory-backend-memfd,id=ram,size=128M,share=on'],
    ...attach('disk', disk, 'vhost-user-blk-pci,num-queues=4,bootindex=0'),
  ]);
  expect(await vm.exited()).toBe(0x43);
});

test("our monitor uses other people's back ends, and one that returns", async (t) => {
  needs(t, 'qemu-system-x86_64', 'qemu-storage-daemon', '/usr/lib/qemu/virtiofsd');
  const guest = await linuxGuest({
    modules: ['virtio_blk', 'virtiofs', 'virtio_net', 'virtio-rng'],
    script: `
      mount -t virtiofs shared /mnt
      dd if=/mnt/seed of=/dev/vda bs=64k oflag=direct status=none
      echo 'restart?'; read go
      dd if=/dev/vda of=/mnt/copy bs=64k count=16 iflag=direct status=none
      report queues $(ls /sys/block/vda/mq)
      report net $(cat /sys/class/net/eth0/address /sys/class/net/eth0/mtu)
      ip link set eth0 up; ip address add 192.0.2.1/24 dev eth0
      check arp arping -f -w 60 -I eth0 192.0.2.2
      echo virtio_rng.1 >/sys/class/misc/hw_random/rng_current
      report generic $(head -c 256 /dev/hwrng | tail -c 4)
      umount /mnt`,
  });
  const seed = randomBytes(MiB);
  const { results, folder } = await runInLab({
    node: 'test/linux/vhost-user.lab.js',
    args: [guest.elf, `console=ttyS0 ${FAST_BOOT}`],
    files: { initramfs: guest.initramfs, seed, 'disk.img': Buffer.alloc(2 * MiB) },
    outputs: ['disk.img', 'shared/copy'],
  });
  expect(results).toMatchObject({
    ...{ status: '0', queues: '0 1', generic: 'BBBB' },
    ...{ net: '2e:00:00:00:00:01 1400', arp: 'ok' },
  });
  expect(readFileSync(`${folder}/disk.img`).subarray(0, MiB).equals(seed)).toBe(true);
  expect(readFileSync(`${folder}/copy`).equals(seed)).toBe(true);
});
