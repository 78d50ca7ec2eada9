import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { bootQemu, linuxGuest, needs, runInLab } from '../helpers/lab/index.js';
import { Session } from '../helpers/lab/session.js';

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

test('a result that arrives in pieces is not broken by another writer, in the log or the echo', async () => {
  const [output, errors, echoed] = [new PassThrough(), new PassThrough(), []];
  const echo = vi.spyOn(process.stdout, 'write').mockImplementation((text) => echoed.push(text));
  onTestFinished(() => echo.mockRestore());
  const session = new Session(output, new PassThrough(), { echo: true });
  session.listenAside(errors);
  for (const [stream, text] of [
    [output, '@@name=va'],
    [errors, 'a warning\n'],
    [output, 'lue@@\r\nprompt?'],
  ]) {
    stream.write(text);
    await nextTurn();
  }
  expect(session.log).toBe('@@name=value@@\na warning\nprompt?');
  expect(echoed).toEqual(['@@name=value@@\na warning\n']);
});
