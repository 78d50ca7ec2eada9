import { readdirSync } from 'node:fs';
import { TestDriver } from 'belltrap/testing';
import { expect, test } from 'vitest';
import { FuseClient, outcome, ROOT } from '../../helpers/fuse-client.js';
import { scratch } from '../../helpers/scratch.js';

test('open files outlive a live replacement under load, and fail cleanly after a kill', async () => {
  const options = { tag: 'test', path: scratch() };
  await using guest = new FuseClient(await TestDriver.start('fs', { options, supervise: true }));
  const { driver } = guest;
  await guest.init();
  const kept = await guest.writeFile(ROOT, 'kept', 'text');
  const { handle } = await guest.create(ROOT, 'removed');
  await guest.unlink(ROOT, 'removed');

  let written = 0;
  const before = driver.pid;
  const replaced = driver.replace();
  do await guest.write(handle, written++, 'x');
  while (driver.pid === before && written < 5000);
  await replaced;
  expect(String(await guest.read(handle, 0, written + 1))).toBe('x'.repeat(written));

  process.kill(driver.pid, 'SIGSTOP');
  const waiting = [guest.write(handle, 0, 'lost'), guest.stat(kept), guest.stat(ROOT)].map(outcome);
  process.kill(driver.pid, 'SIGKILL');
  expect(await Promise.all(waiting)).toEqual(['EBADF', 'ESTALE', 'ok']);
  expect(await guest.readFile(await guest.walk('kept'))).toBe('text');
  expect(await guest.list(ROOT)).toEqual(['kept']);
  await guest.init();
  expect(readdirSync(options.path)).toEqual(['kept']);
});
