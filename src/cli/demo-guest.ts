import { readFileSync } from 'node:fs';
import { settlesWithin } from '../base/deadline.js';
import { BelltrapError } from '../base/errors.js';
import { packagePath } from '../base/package-root.js';
import { MiB } from '../base/size.js';
import { ControlLoop } from '../vmm/control/control-loop.js';
import type { DemoDevice, DemoFiles, Outcome } from './demo-outcome.js';

const DEADLINE_MS = 60_000;
const DISK_ID = 'disk';

/** Boots the embedded guest on KVM, and lets it drive the devices. */
export async function driveByGuest(files: DemoFiles, transport: 'Pci' | 'Mmio'): Promise<Outcome> {
  await using loop = new ControlLoop();
  await loop.send('vm.create', {
    payload: { kernel: packagePath('dist/guest.elf') },
    // V8 starts a full collection in every process that maps much more.
    memory: { size: 4 * MiB },
    disks: [{ id: DISK_ID, path: files.image }],
    serial: { mode: 'File', file: files.serial },
    console: { mode: 'File', file: files.console },
    transport,
  });
  await loop.send('vm.boot');
  const stopped = loop.guestStopped();
  const inTime = await settlesWithin(stopped, DEADLINE_MS);
  if (inTime) await stopped;

  const serial = readFileSync(files.serial, 'utf8');
  const transcript = serial.trimEnd().split('\n');
  const seed = /^entropy: (\d+)$/m.exec(serial)?.[1];
  const last = transcript.at(-1)!;
  if (!inTime || last !== 'done' || seed === undefined) {
    const what = inTime ? 'stopped early' : 'did not power off';
    throw new BelltrapError('DEMO_FAILED', `the guest ${what}, after '${last}'`);
  }

  const tree = (await loop.send('vm.info')).device_tree;
  const counters = await loop.send('vm.counters');
  const device = (id: string): Outcome['devices'][DemoDevice] => ({
    pid: tree?.[id]?.pid,
    counters: counters[id] ?? {},
  });
  return {
    transcript: transcript.map((line) => `uart     ${line}`),
    seed: BigInt(seed),
    devices: { console: device('__console'), rng: device('__rng'), block: device(DISK_ID) },
  };
}
