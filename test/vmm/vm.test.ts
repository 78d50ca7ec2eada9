import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { Vm } from 'belltrap/vmm';
import { blankDisk } from '../helpers/embedded-vm.js';
import { needs } from '../helpers/needs.js';
import { ROOT } from '../helpers/process.js';

const demo = () => ({
  payload: { kernel: `${ROOT}dist/guest.elf` },
  memory: { size: 16 * 2 ** 20 },
  disks: [{ path: blankDisk() }],
});

test('two VMs run side by side, and their streams end with their guests', async (t) => {
  needs(t, '/dev/kvm');
  await using first = new Vm(demo());
  await using second = new Vm(demo());
  const events = [];
  first.events.subscribe(({ source, event }) => source === 'vm' && events.push(event));
  const early = text(first.console);
  await Promise.all([first.boot(), second.boot()]);
  await Promise.all([first.stopped(), second.stopped()]);
  // The second's output is read only after its devices have gone.
  for (const output of [early, text(second.console)]) expect(await output).toMatch(/console/);
  expect(await text(second.serial)).toMatch(/hello over the UART[^]*done/);
  expect((await first.counters())._disk0.write_ops).toBeGreaterThan(0);
  await first.boot();
  expect(await text(first.serial)).toMatch(/^hello over the UART[^]*done/);
  expect(events).toEqual(['booting', 'booted', 'shutdown', 'booting', 'booted', 'shutdown']);
});

test('a config is checked at once', () => {
  expect(() => new Vm({ memroy: { size: 1 } })).toThrow(/memroy: did you mean memory/);
  expect(() => new Vm({ cpus: { boot_vcpus: 0 } })).toThrow(/cpus.boot_vcpus must be/);
});
