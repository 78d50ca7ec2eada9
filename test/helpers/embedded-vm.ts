// A control loop with the embedded guest, on this host's KVM.
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, vi } from 'vitest';
import { ControlLoop } from 'belltrap/vmm';
import { MiB } from '../../src/base/size.js';
import { ROOT } from './process.js';
import { childrenOf } from './processes.js';
import { scratch } from './scratch.js';

const PATIENCE = { timeout: 30_000, interval: 5 };

/** Waits until `check` stops throwing. */
export const eventually = (check) => vi.waitFor(check, PATIENCE);

export function blankDisk(size = MiB) {
  const path = join(scratch(), 'disk');
  writeFileSync(path, Buffer.alloc(size));
  return path;
}

/** A monitor with no VM, which ends with the test. `event` takes each event once. */
export function monitor() {
  const [loop, events] = [new ControlLoop(), []];
  onTestFinished(() => loop[Symbol.asyncDispose]());
  loop.events.subscribe((event) => events.push(event));
  const event = (...names) =>
    eventually(() => {
      const index = events.findIndex((each) => names.includes(each.event));
      if (index < 0) throw new Error(`no ${names} among ${events.map((each) => each.event)}`);
      const [{ event, properties }] = events.splice(index, 1);
      return { event, ...properties };
    });
  const send = (...command) => loop.send(...command);
  const info = () => send('vm.info');
  const state = () =>
    info().then(
      ({ state }) => state,
      () => 'none',
    );
  return { loop, send, events, event, info, state };
}

/** Follows a UART's output file. `until` waits for a match after the previous one. */
export function follow(file) {
  let seen = 0;
  const output = () => (existsSync(file) ? readFileSync(file, 'latin1') : '');
  const until = async (pattern) => {
    const match = await eventually(() => {
      const rest = output().slice(seen);
      expect(rest).toMatch(pattern);
      return pattern.exec(rest);
    });
    seen += match.index + match[0].length;
    return match;
  };
  return { file, output, until, skip: () => void (seen = output().length) };
}

/** A monitor whose VM is created, to run `program`. */
export async function createVm(program, config = {}) {
  const vm = { ...monitor(), ...follow(join(scratch(), 'serial')) };
  await vm.send('vm.create', {
    payload: { kernel: `${ROOT}dist/guest.elf`, cmdline: `program=${program}` },
    memory: { size: 16 * MiB },
    serial: { mode: 'File', file: vm.file },
    console: { mode: 'Off' },
    ...config,
  });
  return vm;
}

/** Likewise, booted. */
export async function bootVm(program, config) {
  const vm = await createVm(program, config);
  await vm.send('vm.boot');
  await vm.until(/hello over the UART\n/);
  return vm;
}

/** What this process holds that a leak would add to. */
export function holdings() {
  const children = childrenOf(process.pid);
  const maps = readFileSync('/proc/self/maps', 'utf8').match(/memfd:|kvm-vcpu/g) ?? [];
  const descriptors = readdirSync('/proc/self/fd').length;
  return { processes: children.length, descriptors, mappings: maps.length };
}

/** Waits for two whole rounds from now, in which the guest checks what it wrote before. */
export async function goesOn(vm, pattern = /round \d+\n[^]*round \d+\n/) {
  vm.skip();
  await vm.until(new RegExp(`${pattern.source}|FAILED.*\n`));
  expect(vm.output()).not.toMatch(/FAILED/);
}
