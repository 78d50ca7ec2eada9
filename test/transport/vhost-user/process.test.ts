import { closeSync, existsSync, readdirSync, readFileSync } from 'node:fs';
import { connectDevice, startVhostUser } from 'belltrap';
import { openImage } from 'belltrap/devices/block';
import { TestDriver } from 'belltrap/testing';
import { expect, test } from 'vitest';
import { blockProfile } from '../../../src/transport/vhost-user/front-end/profiles.js';
import { VhostUserLink } from '../../../src/transport/vhost-user/front-end/vhost-user-link.js';
import { dataOf, makeImage, readRequest, statusOf, writeRequest } from '../../helpers/block.js';
import { isListeningAt } from '../../helpers/listening.js';
import { belltrap } from '../../helpers/process.js';
import { scratch } from '../../helpers/scratch.js';
import { captureWarnings, eventually, FrontEnd, Guest } from '../../helpers/vhost.js';
import { bit, holdings, R, u32, u64 } from '../../helpers/vhost.js';

const disk = (path, socket, ...flags) =>
  belltrap(['device', 'block', '--path', path, '--vhost-user', socket, ...flags]);
const drive = async (socket, queues = 1, mode = undefined) => {
  const target = { socket, mode, profile: blockProfile(queues, 128) };
  return TestDriver.over(await VhostUserLink.connect(target, { waitMs: 40_000 }));
};

test('1,000 connections leave descriptors and mappings flat, and SIGTERM ends it cleanly', async () => {
  const socket = `${scratch()}/vhost`;
  const { child, exited } = disk(makeImage(), socket, '--poll-us', '0');
  await eventually(() => expect(isListeningAt(socket)).toBe(true));
  const visit = async () => {
    using guest = new Guest();
    using front = new FrontEnd(socket);
    // With no acknowledgements to wait for, a refusal shows as a closed connection.
    front.must = front.send;
    await front.negotiate(guest, bit(1, 5, 12));
    const area = await front.ask(R.GET_INFLIGHT, Buffer.concat([u64(0, 0), u32(0x10_0001, 0)]));
    const [fd] = front.reply.fds;
    front.send(R.SET_INFLIGHT, area, [fd]);
    front.send(R.SET_LOG_BASE, u64(32, 0), [fd]);
    front.send(R.SET_CHANNEL, u32(), [fd]);
    closeSync(fd);
    const queue = await front.start(guest.queue(0));
    expect(statusOf(await queue.request(readRequest(0, 512), 30_000))).toBe(0);
  };
  // An answer shows that the front end before has been cleared away.
  const atRest = async () => {
    using front = new FrontEnd(socket);
    await front.word(R.GET_FEATURES);
    return holdings(child.pid);
  };
  await visit();
  const before = await atRest();
  for (let i = 0; i < 1000; i++) await visit();
  expect(await atRest()).toEqual(before);
  child.kill('SIGTERM');
  expect([(await exited).status, existsSync(socket)]).toEqual([0, false]);
});

test('queues on several threads share one image and its lock, and their counters add up', async () => {
  const [folder, image] = [scratch(), makeImage()];
  const flags = ['--num-queues', '4', '--threads', '3', '--grpc', `unix:${folder}/grpc`];
  const { child, exited } = disk(image, `${folder}/vhost`, ...flags);
  await using driver = await drive(`${folder}/vhost`, 4);
  for (const queue of [0, 1, 2, 3]) {
    const data = Buffer.alloc(512, queue + 1);
    await driver.request(queue, writeRequest(queue, data));
    expect(dataOf(await driver.request((queue + 1) % 4, readRequest(queue, 512)))).toEqual(data);
  }
  const second = startVhostUser('block', { socket: `${folder}/second`, options: { path: image } });
  await expect(second).rejects.toThrow('is in use');

  await using watcher = await connectDevice(`unix:${folder}/grpc`);
  const counters = await watcher.link.counters();
  expect(counters).toMatchObject({ requests: 8, write_ops: 4, read_bytes: 2048 });
  expect(counters.write_latency_avg).toBeLessThanOrEqual(counters.write_latency_max);
  await expect(watcher.link.reset()).rejects.toThrow('vhost-user drives this device');
  await watcher.link.command('resize', { size: 2 << 20 });
  await eventually(() => expect(driver.events).toContainEqual({ type: 'config-changed' }));
  expect(statusOf(await driver.request(2, readRequest(3000, 512)))).toBe(0);

  captureWarnings();
  child.kill('SIGTERM');
  expect(await exited).toMatchObject({ status: 0, stderr: '' });
  expect(readdirSync(folder)).toEqual([]);
});

test('a back end that is killed under load is replaced, and no request is lost', async () => {
  const said = captureWarnings();
  const [socket, image] = [`${scratch()}/vhost`, makeImage()];
  const flags = ['--vhost-mode', 'client'];
  const first = disk(image, socket, ...flags);
  await using driver = await drive(socket, 1, 'server');
  const writer = async (lane) => {
    for (let sector = lane; sector < 512; sector += 8) {
      if (sector === 100) first.child.kill('SIGKILL');
      const used = await driver.request(0, writeRequest(sector, Buffer.alloc(512, sector)));
      expect(statusOf(used)).toBe(0);
    }
  };
  const successor = first.exited.then(async () => {
    // The lock goes only with the dead process's last I/O.
    await eventually(async () => (await openImage(image)).close());
    return disk(image, socket, ...flags);
  });
  await Promise.all([...Array(8).keys()].map(writer));
  const wanted = Buffer.concat([...Array(512).keys()].map((sector) => Buffer.alloc(512, sector)));
  expect(readFileSync(image).subarray(0, wanted.length).equals(wanted)).toBe(true);
  await eventually(async () => expect(await driver.counters()).toEqual({ reconnects: 1 }));
  expect(said).toEqual([expect.stringContaining('waiting for'), 'the back end has returned']);
  expect((await successor).output.stderr).toBe('');
});

test.each([
  ['rng --vhost-user s --threads 2', 'runs on one thread only'],
  ['block --path disk.img --vhost-user s --threads 2', 'to that of the queues, 1'],
  ['rng --grpc unix:s --threads 2', 'go with --vhost-user'],
])('device %s is refused', async (line, cause) => {
  const cwd = makeImage().replace('/disk.img', '');
  const { status, stderr } = await belltrap(['device', ...line.split(' ')], { cwd }).exited;
  expect([status, stderr, readdirSync(cwd)]).toEqual([
    2,
    expect.stringContaining(cause),
    ['disk.img'],
  ]);
});
