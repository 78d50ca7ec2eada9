import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { bootQemu, linuxGuest, needs, runInLab } from '../helpers/lab/index.js';

test('a guest under QEMU has modules and host programs, talks, obeys QMP, and fails at a panic', async (t) => {
  needs(t, 'qemu-system-x86_64', 'fio');
  const guest = await linuxGuest({
    modules: ['virtio-rng'],
    programs: ['fio'],
    script: `
      report rng $(cat /sys/class/misc/hw_random/rng_current)
      check fio fio --version
      check broken sh -c 'echo why; exit 3'
      echo 'name?'; read name; report name $name
      read go; echo c > /proc/sysrq-trigger`,
  });
  const vm = bootQemu(guest, { args: ['-device', 'virtio-rng-pci'] });
  await vm.expect('name?');
  const qmp = await vm.qmp();
  await qmp.execute('stop');
  await qmp.execute('cont');
  expect(await qmp.event('STOP')).toMatchObject({ event: 'STOP' });
  await expect(qmp.execute('nonsense')).rejects.toThrow(/not been found/);
  vm.send('bell\n');
  expect(await vm.result('name')).toBe('bell');
  expect(vm.results).toMatchObject({ rng: 'virtio_rng.0', fio: 'ok', broken: 'failed (3): why' });
  vm.send('\n');
  await expect(vm.finished()).rejects.toThrow(/the guest crashed[^]*name\?/);
});

test('the lab has KVM, this Node and the checkout, and passes files both ways', async (t) => {
  needs(t, 'qemu-system-x86_64');
  const { results, folder } = await runInLab({
    files: { question: Buffer.from('ping') },
    outputs: ['answer'],
    shell: `
      check kvm test -c /dev/kvm
      check checkout test -f "$CHECKOUT/dist/cli.cjs"
      report node $(node --version)
      sed s/i/o/ question > answer`,
  });
  expect(results).toEqual({ kvm: 'ok', checkout: 'ok', node: process.version });
  expect(readFileSync(join(folder, 'answer'), 'utf8')).toBe('pong');
});
