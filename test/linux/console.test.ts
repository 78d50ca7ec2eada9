import { createHash } from 'node:crypto';
import { expect, test } from 'vitest';
import { FAST_BOOT, linuxGuest, needs, runInLab } from '../helpers/lab/index.js';

test("on a user's terminal, Linux's hvc0 has its size, follows a resize, and loses no input", async (t) => {
  needs(t, 'qemu-system-x86_64', 'script');
  const guest = await linuxGuest({
    modules: ['virtio_console'],
    script: `
      exec < /dev/hvc0 > /dev/hvc0 2>&1
      read -r early; report early $early
      await_size() { until [ "$(stty size)" = "$1" ]; do sleep 0.1; done; stty size; }
      report size $(await_size '31 101')
      report resized $(await_size '50 132')
      stty -icanon -echo
      echo paste now
      report paste $(head -c 131072 | md5sum)`,
  });
  const { results } = await runInLab({
    node: 'test/linux/console.lab.js',
    args: [guest.elf, FAST_BOOT],
    files: { initramfs: guest.initramfs },
  });
  const sum = createHash('md5').update('0123456789abcde\n'.repeat(8192)).digest('hex');
  expect(results).toEqual({
    early: 'typed-ahead',
    size: '31 101',
    resized: '50 132',
    paste: `${sum} -`,
    status: '0',
  });
});
