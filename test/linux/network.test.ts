// The net and vsock devices with Debian's kernel. network.lab.js is the host's part.
import { execFileSync } from 'node:child_process';
import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { FAST_BOOT, labFolder, linuxGuest, needs, runInLab } from '../helpers/lab/index.js';
import { LAB_DEADLINE_MS, Session } from '../helpers/lab/session.js';
import { networkNamespace } from '../helpers/netns.js';
import { ROOT } from '../helpers/process.js';

const GUEST = `
mkdir -p /www; echo -n 'served by the guest' > /www/page

transfer() {
  echo "$1: ready"
  for try in $(seq 60); do sums=$(peer tcp-dial $2 $3) && break; sleep 1; done
  report $1-guest $sums
}
# Checksums and TSO, each way, among the bits that were negotiated.
offloads() { cut -c 1,2,8,12 /sys/class/net/$1/device/features; }

if [ $part = user ]; then
  ip link set eth0 up
  check dhcp udhcpc -i eth0 -n -q -t 20 -s /lease
  report address $(ip -4 -o address show eth0 | awk '{ print $4 }')
  report fetched $(wget -q -O - http://192.0.2.1:8080/ | wc -c)
  exit
fi

# The driver uses a queue pair for each CPU that it finds. In the lab, a second one slows all down.
card=$(basename $(readlink /sys/class/net/eth0/device)) driver=/sys/bus/virtio/drivers/virtio_net
echo $card > $driver/unbind
echo 1 > /sys/devices/system/cpu/cpu1/online
echo $card > $driver/bind
echo 0 > /sys/devices/system/cpu/cpu1/online

ip address add 10.1.0.2/24 dev eth0; ip link set eth0 up
ip address add 10.2.0.2/24 dev eth1; ip link set eth1 up
echo configured
report card $(cat /sys/class/net/eth0/address /sys/class/net/eth0/carrier /sys/class/net/eth1/mtu)
report queues $(ls /sys/class/net/eth0/queues)
report offloads $(offloads eth0) $(offloads eth1)
check ping-on ping -c 1 -W 30 -s 20000 10.1.0.1
check ping-off ping -c 1 -W 30 -s 30000 10.2.0.1
transfer offloads-on 10.1.0.1 100
transfer offloads-off 10.2.0.1 100
# With TSO, few frames carry it all.
report large-frames $(cd /sys/class/net/eth0/statistics; for way in rx tx; do
  echo $(($(cat \${way}_bytes) / $(cat \${way}_packets) > 1514)); done)
transfer killed 10.1.0.1 20

peer echo 7 64
peer exec 80 httpd -i -h /www
check vsock-out peer dial 7 64
report vsock-held $(peer hold 9)
check vsock-out-after peer dial 8 1
peer echo 10 1
read done`;
const LEASE = `#!/bin/sh
[ $1 != bound ] || ip address add $ip/$mask dev $interface`;

/** passt copies the address of the interface with the default route. This one leads nowhere. */
const DEAD_END = `ip tuntap add nowhere mode tap; ip address add 192.0.2.2/24 dev nowhere
  ip link set nowhere up; ip route add default via 192.0.2.1`;
const JOB = join(ROOT, 'test/linux/network.lab.js');

let built;
async function buildFiles() {
  const peer = join(labFolder(), 'peer');
  const flags = ['-O2', '-Wall', '-Wextra', '-Werror'];
  execFileSync('cc', [...flags, '-o', peer, join(ROOT, 'test/linux/peer.c')]);
  const guest = await linuxGuest({
    modules: ['virtio_net', 'vmw_vsock_virtio_transport'],
    programs: [peer],
    files: { '/lease': LEASE },
    script: `chmod +x /lease; ${GUEST}`,
  });
  return { peer, kernel: guest.elf, initramfs: guest.initramfs };
}

async function underQemu(t, part) {
  const space = await networkNamespace(t, { timeout: LAB_DEADLINE_MS });
  const cwd = labFolder();
  const files = await (built ??= buildFiles());
  for (const [name, path] of Object.entries(files)) copyFileSync(path, join(cwd, name));
  if (part === 'user') space.sh(DEAD_END);
  // An ordinary user, with no rights over the network namespace.
  const user = part === 'user' ? ['unshare', '--map-user=1000', '--map-group=1000'] : [];
  const { child } = space.launch([...user, process.execPath, JOB, part, 'qemu', FAST_BOOT], {
    cwd,
  });
  child.stderr.pipe(process.stderr);
  const job = new Session(child.stdout, child.stdin, {
    timeout: LAB_DEADLINE_MS,
    echo: !!process.env.LAB_LOG,
  });
  onTestFinished(({ task }) => void (task.result?.errors && console.log(job.log)));
  await job.closed();
  return job.results;
}

async function inLab(_, part) {
  const job = `node ${JOB} ${part} kvm '${FAST_BOOT}'`;
  // passt cannot confine itself where the root is the initramfs, so that is mounted over itself.
  const asNobody = `${DEAD_END}; chmod -R a+rwX /dev/kvm /lab; chmod 1777 /tmp
    mkdir /again; mount --rbind / /again; cd /again; mount --move . /
    chroot . env -C /lab setpriv --reuid=65534 --regid=65534 --clear-groups ${job}`;
  const files = await (built ??= buildFiles());
  return (await runInLab({ shell: part === 'user' ? asNobody : job, files })).results;
}

const HOSTS = [
  ['under QEMU', underQemu],
  ['on the monitor', inLab],
];

test.for(HOSTS)('TAPs and vsock work %s, and outlive a kill', async ([, run], t) => {
  needs(t, 'qemu-system-x86_64', 'cc', 'ip');
  const results = await run(t, 'tap');
  expect(results).toMatchObject({
    ...{ card: '52:54:00:00:00:10 1 32000', queues: 'rx-0 rx-1 tx-0 tx-1' },
    ...{ offloads: '1111 0000', 'large-frames': '1 1', 'ping-on': 'ok', 'ping-off': 'ok' },
    ...{ 'vsock-in': '64', 'vsock-out': 'ok', 'vsock-refused': 'ECONNREFUSED' },
    ...{ 'vsock-http': '200 served by the guest', status: '0', left: '[]', 'taps-left': '[]' },
  });
  for (const [name, mebibytes] of Object.entries({
    'offloads-on': 100,
    'offloads-off': 100,
    killed: 20,
  })) {
    expect(results[`${name}-guest`]).toMatch(new RegExp(`^(${mebibytes << 20}:\\w+ ?){2}$`));
    expect(results[`${name}-host`]).toBe(results[`${name}-guest`]);
  }
  expect(results).toMatchObject({
    // QEMU keeps the event queue, so there the connection is ended by a packet.
    'vsock-held': run === underQemu ? 'no error' : 'Connection reset by peer',
    ...{ 'vsock-in-after': '1', 'vsock-out-after': 'ok' },
  });
});

test.for(HOSTS)('user networking works %s, without root', async ([, run], t) => {
  needs(t, 'qemu-system-x86_64', 'cc', 'ip', 'passt', 'setpriv');
  expect(await run(t, 'user')).toMatchObject({
    ...{ root: 'false', dhcp: 'ok', address: '192.0.2.2/24', fetched: '1000000', status: '0' },
  });
});
