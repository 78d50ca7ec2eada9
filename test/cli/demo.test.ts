import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { format } from 'node:util';
import { expect, onTestFinished, test, vi } from 'vitest';
import { main } from '../../src/cli/demo.js';
import * as demo from '../../src/cli/demo-outcome.js';
import { needs } from '../helpers/needs.js';
import { belltrap } from '../helpers/process.js';
import { scratch } from '../helpers/scratch.js';

// In this process, though not in those that it starts, KVM's device file is missing.
vi.mock('../../src/vmm/kvm/host.js', async (original) => {
  const host = await original();
  return { ...host, probeKvm: () => host.probeKvm('/nonexistent/kvm') };
});

function expectServed(output) {
  const rows = [...output.matchAll(/^ {2}(console|rng|block) +(\d+) +(\d) request/gm)];
  expect(rows.map(([, name, , requests]) => `${name} ${requests}`)).toEqual([
    'console 1',
    'rng 1',
    'block 3',
  ]);
  expect(rows.filter(([, , pid]) => existsSync(`/proc/${pid}`))).toEqual([]);
  expect(output).toContain('hello over the virtio console');
  expect(output).toContain('Checked from the host');
}

function captureOutput() {
  const spy = vi.spyOn(console, 'log').mockImplementation(() => {});
  onTestFinished(() => vi.restoreAllMocks());
  return () => spy.mock.calls.map((args) => format(...args)).join('\n');
}

test.for(['pci', 'mmio'])(
  'the demo boots the guest over %s, and leaves nothing',
  async (transport, t) => {
    needs(t, '/dev/kvm');
    const env = { ...process.env, TMPDIR: scratch() };
    const { status, stdout, stderr } = await belltrap(['demo', '--transport', transport], { env })
      .exited;
    expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
    expect(stdout).toContain('hello over the UART');
    expect(stdout).toContain(`transport: ${transport}`);
    expect(Number(/interrupts: (\d+)/.exec(stdout)[1])).toBeGreaterThanOrEqual(5);
    expectServed(stdout);
    expect(readdirSync(env.TMPDIR)).toEqual([]);
  },
);

test('with no usable KVM, the demo says so and drives the processes over gRPC', async () => {
  const output = captureOutput();
  expect(await main([])).toBe(0);
  expect(output()).toMatch(/^No guest can run here: cannot use \/nonexistent\/kvm.*\n.*over gRPC/);
  expectServed(output());
});

test('the demo fails when the host finds something wrong', async () => {
  const output = captureOutput();
  const { findProblems } = demo;
  vi.spyOn(demo, 'findProblems').mockImplementation((outcome, files) => {
    writeFileSync(files.image, 'x', { flag: 'r+' });
    writeFileSync(files.console, '');
    outcome.devices.rng = { pid: process.pid, counters: {} };
    return findProblems(outcome, files);
  });
  await expect(main(['--no-kvm'])).rejects.toThrow(
    /image does not.*console's.*rng served 0.*process/,
  );
  expect(output()).not.toContain('Checked');
});

test('the demo refuses a flag that it does not know', async () => {
  const { status, stderr } = await belltrap(['demo', '--transprot', 'pci']).exited;
  expect(status).toBe(2);
  expect(stderr).toMatch(/^belltrap: unknown flag --transprot.*--transport.*\n$/);
});
