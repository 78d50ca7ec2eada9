// Snapshots and migration, as a user of the front ends meets them.
import { expect, test } from 'vitest';
import { Vm } from 'belltrap/vmm';
import { eventually } from '../helpers/embedded-vm.js';
import { isListeningAt } from '../helpers/listening.js';
import { startMonitor, tinyVm } from '../helpers/monitor.js';
import { needs } from '../helpers/needs.js';
import { belltrap, CLI, launch } from '../helpers/process.js';
import { scratch } from '../helpers/scratch.js';

test('remote draws a bar on a terminal, and a VM that migrates ends its monitor', async (t) => {
  needs(t, '/dev/kvm', 'script');
  const [first, last] = await Promise.all([startMonitor(), startMonitor()]);
  for (const step of [['vm.create', tinyVm()], ['vm.boot'], ['vm.pause']]) await first.put(...step);
  const [url, way] = [`file://${first.cwd}/saved`, `${last.cwd}/way`];
  const line = `"${process.execPath}" "${CLI}" remote --api-socket api snapshot ${url}`;
  const saving = await launch('script', ['-qec', line, '/dev/null'], { cwd: first.cwd }).exited;
  expect([saving.status, saving.stdout]).toEqual([0, expect.stringMatching(/snapshot \[[#-]+\]/)]);
  const copy = await startMonitor(['--restore', `source_url=${url},resume=on`]);
  const remote = ({ socket }, ...args) => belltrap(['remote', '--api-socket', socket, ...args]);
  const receiving = remote(last, 'receive-migration', `receiver_url=unix:${way}`);
  await eventually(() => expect(isListeningAt(way)).toBe(true));
  const ends = [remote(copy, 'send-migration', `destination_url=unix:${way}`), receiving, copy];
  for (const { exited } of ends) expect(await exited).toMatchObject({ status: 0, stderr: '' });
  expect(await last.state()).toBe('Running');
});

test('a Vm that restores the snapshot of another has streams of its own', async (t) => {
  needs(t, '/dev/kvm');
  const url = `file://${scratch()}/saved`;
  await using original = new Vm({ ...tinyVm(), serial: undefined });
  await Promise.all([original.boot(), original.pause()]);
  await original.snapshot({ destination_url: url });
  await using copy = new Vm();
  await copy.restore({ source_url: url, resume: true });
  let output = '';
  copy.serial.on('data', (bytes) => (output += bytes));
  await copy.reboot();
  await eventually(() => expect(output).toMatch(/hello over the UART/));
});
