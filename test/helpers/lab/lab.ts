import { copyFileSync, constants, realpathSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { cacheFolder } from '../../../src/cli/linux/cache.js';
import { ROOT } from '../process.js';
import { labFolder, linuxGuest, SHELL_FUNCTIONS } from './guest.js';
import { bootQemu } from './qemu.js';
import { LAB_DEADLINE_MS } from './session.js';

const MODULES = ['9pnet_virtio', '9p', 'kvm-amd', 'tun'];
const MOUNT = 'mount -t 9p -o trans=virtio,version=9p2000.L,msize=512000';
const quote = (word) => `'${String(word).replaceAll("'", "'\\''")}'`;

/** The host's folders that the lab sees, read-only and at the same paths. */
function hostFolders() {
  const wanted = ['/usr', '/etc', resolve(ROOT), cacheFolder(), dirname(process.execPath)];
  wanted.push(realpathSync(join(ROOT, 'node_modules')));
  return [...new Set(wanted)].filter((path) => !wanted.some((up) => path.startsWith(`${up}/`)));
}

function virtfs(tag, path, options = '') {
  const escaped = path.replaceAll(',', ',,');
  return ['-virtfs', `local,mount_tag=${tag},path=${escaped},security_model=none${options}`];
}

function labScript(folders, command, outputs) {
  const mounts = folders.map((path, i) => {
    return `mkdir -p ${quote(path)}; ${MOUNT},ro,cache=loose host${i} ${quote(path)}`;
  });
  // BusyBox's shell prefers its own tools to those on PATH, so the job gets the host's shell.
  // The lab's kernel remarks on each guest that boots, and could break a line of results with that.
  return `set -e
    dmesg -n 3
    ${mounts.join('\n')}
    mkdir -p /lab /run /dev/pts /dev/shm
    ln -s usr/lib usr/lib64 usr/sbin /
    mount -t devpts pts /dev/pts
    mount -t tmpfs -o size=100% lab /lab
    ${MOUNT} exchange /mnt
    ip link set lo up
    cd /lab
    /usr/bin/cp -r --sparse=always /mnt/. .
    export PATH=${quote(dirname(process.execPath))}:/usr/sbin:/usr/bin:/bin
    export CHECKOUT=${quote(resolve(ROOT))} XDG_CACHE_HOME=${quote(dirname(cacheFolder()))}
    set +e
    ${command.map(quote).join(' ')}
    status=$?
    ${outputs.map((name) => `/usr/bin/cp -r ${quote(name)} /mnt || status=1`).join('\n')}
    exit $status`;
}

/**
 * QEMU 7.2 can drop an interrupt request as a nested guest exits. If that was the one-shot timer's,
 * the lab stands still until another comes. So its console is sent XON, which a terminal swallows.
 */
function keepAwake(machine) {
  const timer = setInterval(() => machine.send('\x11'), 100).unref();
  machine.child.once('close', () => clearInterval(timer));
}

/**
 * Starts the lab, a machine with a /dev/kvm that can run Linux, and in it the Node script at the
 * path `node` (from the checkout's root) or the `shell` commands. They run in /lab, which holds
 * `files` ({ name: a host path or a Buffer }). `outputs` are copied back into the result's `folder`.
 */
export async function startLab({
  node,
  shell,
  args = [],
  files = {},
  outputs = [],
  modules = [],
  memory = 2048,
}) {
  const folder = labFolder();
  for (const [name, source] of Object.entries(files)) {
    if (typeof source !== 'string') writeFileSync(join(folder, name), source);
    else copyFileSync(source, join(folder, name), constants.COPYFILE_FICLONE);
  }
  const job = node ? [process.execPath, resolve(ROOT, node)] : ['/usr/bin/sh', '/job.sh'];
  const folders = hostFolders();
  const guest = await linuxGuest({
    flavour: 'generic',
    modules: [...MODULES, ...modules],
    files: node ? {} : { '/job.sh': `${SHELL_FUNCTIONS}\n${shell}\n` },
    script: labScript(folders, [...job, ...args], outputs),
  });
  const shares = folders.flatMap((path, i) =>
    virtfs(`host${i}`, path, ',readonly=on,multidevs=remap'),
  );
  // With a second CPU, QEMU's emulation of AMD's virtualisation locks up.
  const machine = bootQemu(guest, {
    args: ['-no-reboot', ...shares, ...virtfs('exchange', folder)],
    cpu: 'max',
    cpus: 1,
    memory,
    timeout: LAB_DEADLINE_MS,
  });
  keepAwake(machine);
  return Object.assign(machine, { folder });
}

/** `startLab`, to the end: `{ results, log, folder }`. Fails, with the log, unless the job exits 0. */
export async function runInLab(job) {
  const lab = await startLab(job);
  return { results: await lab.finished(), log: lab.log, folder: lab.folder };
}
