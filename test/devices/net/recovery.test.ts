import { createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { field } from 'belltrap';
import { frame, NetGuest } from '../../helpers/net.js';
import { scratch } from '../../helpers/scratch.js';

test('a card keeps its address and its filter across a kill and a live replacement', async () => {
  const stream = `${scratch()}/echo`;
  const server = createServer((peer) => peer.on('error', () => {}).pipe(peer)).listen(stream);
  onTestFinished(() => void server.close());
  const guest = await NetGuest.start('net', { options: { stream }, supervise: true });
  const { driver } = guest;
  const own = driver.description.info.mac;
  await guest.control(0, 0, Buffer.of(0));
  guest.offer(8);
  for (const lose of [() => process.kill(driver.pid, 'SIGKILL'), () => driver.replace()]) {
    const before = driver.pid;
    await lose();
    await guest.send(frame(60, 0, '52:54:00:00:00:09'));
    await guest.send(frame(60, 1, own));
    expect((await guest.receive()).bytes).toEqual(frame(60, 1, own));
    expect(driver.pid).not.toBe(before);
    const address = Buffer.from(await driver.readConfig(field.bytes(6)));
    expect(address.toString('hex')).toBe(own.replaceAll(':', ''));
  }
});
