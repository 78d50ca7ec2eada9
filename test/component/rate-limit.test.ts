// A limit promises that work takes at least so long, which a slow host cannot make untrue.
import { vsockHost } from 'belltrap/devices/vsock';
import { chain, TestDriver } from 'belltrap/testing';
import { expect, test } from 'vitest';
import { RateLimitGroup } from '../../src/component/supervise/rate-limit-group.js';
import { superviseDevice } from '../../src/component/supervisor.js';
import { TokenBucket } from '../../src/device/token-bucket.js';
import { listDevices } from '../../src/vmm/config/device-table.js';
import { configFromFlags, splitFlags } from '../../src/vmm/config/flags.js';
import { belltrap } from '../helpers/process.js';
import { scratch } from '../helpers/scratch.js';
import { CID, VsockGuest } from '../helpers/vsock.js';

const bucket = (config) => new TokenBucket(config, new BigInt64Array(TokenBucket.WORDS));
const ms = (time) => BigInt(1e9 + time * 1e6);

test('a bucket starts full, refills evenly, and holds no more than its size', () => {
  const ten = bucket({ size: 10, refillTime: 100 });
  expect([ten.spend(9, ms(0)), ten.spend(1, ms(0)), ten.spend(1, ms(10))]).toEqual([0, 10, 10]);
  expect([ten.spend(9, ms(9000)), ten.spend(1, ms(9000))]).toEqual([0, 10]);
  // A request larger than the bucket is served, and paid for afterwards.
  expect(ten.spend(30, ms(20_000))).toBe(210);
});

test('a one-time burst is spent first, and once', () => {
  const ten = bucket({ size: 10, refillTime: 100, oneTimeBurst: 50 });
  expect([ten.spend(45, ms(0)), ten.spend(14, ms(0)), ten.spend(1, ms(0))]).toEqual([0, 0, 10]);
  expect(ten.spend(10, ms(9000))).toBe(10);
});

async function timeOf(drivers, requests, bytes) {
  const began = performance.now();
  const ask = async (driver) => {
    for (let i = 0; i < requests; i++) await driver.request(0, chain().writable(bytes));
  };
  await Promise.all(drivers.map(ask));
  return performance.now() - began;
}

const limited = async (settings) => TestDriver.over(await superviseDevice('rng', {}, settings));

test('bytes that a device writes are limited, and a held queue can be paused and reset', async () => {
  await using driver = await limited({ rateLimit: { bandwidth: { size: 1000, refillTime: 50 } } });
  expect(await timeOf([driver], 13, 1000)).toBeGreaterThan(450);
  await timeOf([driver], 2, 60_000);
  await driver.pause();
  await driver.reset();
});

test('the devices of a group share its requests', async () => {
  const settings = {
    rateLimit: { ops: { size: 1, refillTime: 20 } },
    rateLimitGroup: new RateLimitGroup(),
  };
  await using first = await limited(settings);
  await using second = await limited(settings);
  expect(await timeOf([first, second], 16, 1)).toBeGreaterThan(560);
});

test("Cloud Hypervisor's options reach any device, and half a bucket is refused", async () => {
  const devices = (line) => listDevices(configFromFlags(splitFlags(line.split(' '))));
  const [, disk, rng, component] = devices(
    '--disk path=a,bw_size=1M,bw_one_time_burst=5,bw_refill_time=100 --rng rate_limit_group=g --seccomp log ' +
      '--component module=m.js,watch=on,ops_size=3,ops_refill_time=4 --rate-limit-group id=g,ops_size=7,ops_refill_time=9',
  );
  expect(disk.rateLimit).toEqual({
    bandwidth: { size: 2 ** 20, oneTimeBurst: 5, refillTime: 100 },
  });
  expect(rng).toMatchObject({ groupName: 'g', rateLimit: { ops: { size: 7 } }, seccomp: 'log' });
  expect(component).toMatchObject({ watch: true, options: {}, rateLimit: { ops: { size: 3 } } });
  expect(() => devices('--disk path=a,bw_size=1M')).toThrow('bandwidth.refill_time is missing');
  expect(() => devices('--disk path=a,rate_limit_group=g')).toThrow('does not exist');
  const { exited } = belltrap(['device', 'rng', '--grpc', 'unix:unused', '--ops-size', '5']);
  expect(await exited).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('--ops-refill-time'),
  });
});

test('a chain that is put back is paid for once', async () => {
  const path = `${scratch()}/vsock`;
  const rateLimit = { ops: { size: 12, refillTime: 3_600_000_000 } };
  await using driver = await TestDriver.over(
    await superviseDevice('vsock', { cid: CID, socket: path }, { rateLimit }),
  );
  const guest = new VsockGuest(driver);
  guest.serve(8, () => chain().writable(45));
  const [stream, socket] = await Promise.all([vsockHost(path).connect(1), guest.accept()]);
  // After each message, the device takes a buffer to look for more, and puts it back.
  for (const message of ['a', 'b', 'c', 'd']) {
    stream.write(message);
    expect(String((await socket.next()).data)).toBe(message);
  }
  stream.destroy();
});
