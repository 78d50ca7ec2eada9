// The host's side of storage.test.ts: it resizes the guest's memory, and watches its own.
import { readdirSync, readlinkSync, statSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { ControlLoop } from '../../dist/vmm.js';
import { connectSession, report } from '../helpers/lab/inside.js';

const MiB = 2 ** 20;
const BOOT = 256 * MiB;
const [kernel, cmdline] = process.argv.slice(2);

/** The host memory that the guest's RAM takes up, whichever processes have it mapped. */
function resident() {
  const isRam = (path) =>
    statSync(path, { throwIfNoEntry: false }) && /belltrap-guest/.test(readlinkSync(path));
  const paths = readdirSync('/proc/self/fd').map((fd) => `/proc/self/fd/${fd}`);
  return statSync(paths.find(isRam)).blocks * 512;
}

const loop = new ControlLoop();
await loop.send('vm.create', {
  payload: { kernel, cmdline, initramfs: 'initramfs' },
  memory: { size: BOOT, hotplug_method: 'VirtioMem', hotplug_size: 512 * MiB },
  balloon: { size: 0, free_page_reporting: true },
  disks: [{ path: 'top', backing_files: true }],
  pmem: [{ file: 'kept' }, { file: 'discarded', discard_writes: true }],
  serial: { mode: 'Socket', socket: 'serial.sock' },
  console: { mode: 'Off' },
  hypervisor: 'Kvm',
});
await loop.send('vm.boot');
const guest = await connectSession('serial.sock');
const counters = () => loop.send('vm.counters');

async function until(what, condition) {
  const deadline = Date.now() + 120_000;
  while (!(await condition())) {
    if (Date.now() > deadline) throw new Error(`no ${what}: ${JSON.stringify(await counters())}`);
    await sleep(1000);
  }
}

async function step(name, action) {
  await guest.expect(`step ${name}.`);
  const result = await action();
  guest.send('\n');
  return result;
}

/** Gives the host memory that it freed. */
async function resize(sizes, actual) {
  const before = resident();
  await loop.send('vm.resize', sizes);
  await until('resize', async () => (await loop.send('vm.info')).memory_actual_size === actual);
  return before - resident();
}

const host = {};
host.flushes = await step('flushed', async () => (await counters())._pmem0.flush_ops);
const filled = await step('filled', resident);
await step('freed', () =>
  until('report', () => (host.freedByReporting = filled - resident()) > 8 * MiB),
);
await step('plug', () => resize({ desired_ram: BOOT + 128 * MiB }, BOOT + 128 * MiB));
const used = await step('used', resident);
await step('unplug', () => resize({ desired_ram: BOOT }, BOOT));
host.freedByUnplugging = used - resident();
await step('inflate', async () => {
  host.freedByInflating = await resize({ desired_balloon: 6 * MiB }, BOOT - 6 * MiB);
  host.actualWhenInflated = (await loop.send('vm.info')).memory_actual_size;
});
await step('deflate', () => resize({ desired_balloon: 0 }, BOOT));
host.guestTotal = (await counters()).__balloon.guest_total_bytes;
report('host', host);
await loop.guestStopped();
await loop.send('vmm.shutdown');
