import { spawnSync } from 'node:child_process';
import { closeSync, existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { Client, credentials } from '@grpc/grpc-js';
import { connectDevice, spawnDevice } from 'belltrap';
import { firstValueFrom, toArray } from 'rxjs';
import { expect, test, vi } from 'vitest';
import { schema } from '../../../src/generated/health.js';
import { createMemfd } from '../../../src/sys/memfd.js';
import { FdParcel } from '../../../src/transport/grpc/fd-channel.js';
import { RpcChannel } from '../../../src/transport/grpc/rpc-channel.js';
import { rpcService } from '../../../src/transport/grpc/rpc-service.js';
import { makeImage } from '../../helpers/block.js';
import { belltrap, launch, ROOT } from '../../helpers/process.js';
import { scratch } from '../../helpers/scratch.js';
import { isListeningAt } from '../../helpers/listening.js';

const pathOf = (device) => device.address.slice('unix:'.length);
const config = { size: 8, descriptorTable: 0n, availableRing: 0x1000n, usedRing: 0x2000n };

async function startWith(device, region = {}, rest = {}) {
  const [parcel, fd] = [new FdParcel(), createMemfd('guest', 65_536)];
  const file = { fdName: parcel.name(fd) };
  await parcel.send(pathOf(device));
  closeSync(fd);
  return device.client.start({ regions: [{ size: 65_536n, file, ...region }], ...rest });
}

test('calls out of order and bad values are refused with their cause, and change nothing', async () => {
  await using device = await spawnDevice('rng');
  const { client } = device;
  const refused = (call, code, message) =>
    expect(call).rejects.toMatchObject({ code, message: expect.stringMatching(message) });
  const openFiles = () => readdirSync(`/proc/${device.pid}/fd`).length;
  const before = openFiles();

  await refused(client.ready(), 'FAILED_PRECONDITION', /call Start first/);
  await refused(client.configureQueue({ config }), 'FAILED_PRECONDITION', /call Start first/);
  await refused(client.notifyQueue(), 'FAILED_PRECONDITION', /call Ready first/);
  await refused(
    startWith(device, { guestAddress: 2n ** 53n + 1n }),
    'INVALID_ARGUMENT',
    /past 2\^53/,
  );
  await refused(startWith(device, { size: 1n << 20n }), 'INVALID_ARGUMENT', /larger than its file/);
  await refused(
    startWith(device, { file: { fdName: 'none' } }),
    'INVALID_ARGUMENT',
    /no descriptor/,
  );
  await refused(
    startWith(device, {}, { queues: [{ index: 3 }] }),
    'INVALID_ARGUMENT',
    /no queue 3/,
  );
  await startWith(device);
  await refused(startWith(device), 'FAILED_PRECONDITION', /already started/);
  await refused(client.configureQueue({ index: 1, config }), 'INVALID_ARGUMENT', /no queue 1/);
  await refused(client.configureQueue({}), 'INVALID_ARGUMENT', /config is missing/);
  for (const change of [
    { size: 512 },
    { usedRing: 65_532n },
    { availableRing: 1n },
    { nextAvailable: 65_536 },
  ]) {
    await refused(
      client.configureQueue({ config: { ...config, ...change } }),
      'INVALID_ARGUMENT',
      /./,
    );
  }
  await client.configureQueue({ config });
  await refused(client.ready({ features: 1n << 60n }), 'INVALID_ARGUMENT', /not offered/);
  await refused(
    client.restoreState({ state: { data: Buffer.from('{') } }),
    'INVALID_ARGUMENT',
    /damaged/,
  );
  await client.ready({ features: 1n << 32n });
  await refused(client.configureQueue({ config }), 'FAILED_PRECONDITION', /already running/);
  await refused(client.saveState(), 'FAILED_PRECONDITION', /pause/);
  await refused(client.notifyQueue({ queue: 1 }), 'INVALID_ARGUMENT', /no queue 1/);
  await client.notifyQueue({ queue: 0 });

  await client.reset();
  // The one left is the descriptor that no call named.
  expect(openFiles()).toBe(before + 1);
  expect(readFileSync(`/proc/${device.pid}/maps`, 'utf8')).not.toContain('memfd:guest');
});

test("a private socket has the health service and the device's own beside VirtioDevice", async () => {
  await using device = await spawnDevice(`${ROOT}test/fixtures/upper-device.ts`);
  expect(statSync(pathOf(device)).mode & 0o777).toBe(0o600);
  using channel = new RpcChannel(pathOf(device));
  const health = channel.client(rpcService(schema, 'grpc.health.v1.Health'));
  for (const service of ['', 'belltrap.v1.VirtioDevice', 'test.Extra']) {
    expect(await health.check({ service })).toEqual({ status: 'SERVING' });
  }
  await expect(health.check({ service: 'other' })).rejects.toMatchObject({ code: 'NOT_FOUND' });
  const extra = new Client(device.address, credentials.createInsecure());
  const echoed = await new Promise((resolve) =>
    extra.makeUnaryRequest('/test.Extra/Echo', Buffer.from, String, 'ping', (_, reply) =>
      resolve(reply),
    ),
  );
  extra.close();
  expect(echoed).toBe('ping');
});

test('connectDevice reaches a running device, and hears of its end', async () => {
  const spawned = await spawnDevice('rng');
  await using connected = await connectDevice(spawned.address);
  expect([connected.pid, connected.description.type]).toEqual([spawned.pid, 4]);
  const events = firstValueFrom(connected.events.pipe(toArray()));
  await spawned[Symbol.asyncDispose]();
  expect(await events).toMatchObject([{ type: 'disconnected' }]);
  expect(existsSync(pathOf(spawned))).toBe(false);
  await expect(connectDevice(spawned.address)).rejects.toThrow(/no device answers/);
  await expect(spawnDevice('block', { path: '/no/such.img' })).rejects.toThrow(
    /cannot open \/no\/such.img/,
  );
});

test('a Python client, generated from proto/, completes block requests with no fd passing', async (t) => {
  const python = '/usr/bin/python3';
  const present = spawnSync(python, ['-c', 'import grpc, grpc_tools']).status === 0;
  t.skip(!present && !process.env.CI, 'needs python3-grpcio and python3-grpc-tools');
  const [folder, image] = [scratch(), makeImage()];
  const outputs = [`--python_out=${folder}`, `--grpc_python_out=${folder}`];
  const protoc = launch(python, [
    '-m',
    'grpc_tools.protoc',
    `-I${ROOT}proto`,
    ...outputs,
    'virtio_device.proto',
  ]);
  belltrap(['device', 'block', '--path', image, '--grpc', `unix:${folder}/s`]);
  expect((await protoc.exited).status).toBe(0);
  await vi.waitUntil(() => isListeningAt(`${folder}/s`));
  const args = [
    `${ROOT}test/fixtures/grpc_client.py`,
    folder,
    `unix:${folder}/s`,
    `${folder}/memory`,
    'from python',
  ];
  expect(await launch(python, args).exited).toMatchObject({
    status: 0,
    stdout: '2 2048 from python\n',
  });
  expect(readFileSync(image, 'latin1').slice(1536, 1547)).toBe('from python');
});
