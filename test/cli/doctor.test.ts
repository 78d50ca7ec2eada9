import { expect, test } from 'vitest';
import { probeKvm } from 'belltrap/vmm';
import { belltrap } from '../helpers/process.js';

test('doctor tries a device and a guest, and reports what it found', async () => {
  const { status, stdout } = await belltrap(['doctor', '--json']).exited;
  const { usable, runsLinux } = probeKvm();
  expect(status).toBe(0);
  expect(Object.fromEntries(JSON.parse(stdout).map(({ name, ok }) => [name, ok]))).toMatchObject({
    Node: true,
    'Device processes': true,
    'Small guests on KVM': usable,
    'Linux on KVM': runsLinux,
  });
});

test('what is lacking comes with its remedy, and is no failure', async () => {
  const { status, stdout } = await belltrap(['doctor'], { env: { PATH: '/no/such' } }).exited;
  expect([status, stdout]).toEqual([0, expect.stringMatching(/^no +QEMU .*install it/m)]);
});
