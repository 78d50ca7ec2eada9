import { closeSync, readFileSync } from 'node:fs';
import { field } from 'belltrap';
import block from 'belltrap/devices/block';
import { TestDriver } from 'belltrap/testing';
import { expect, onTestFinished, test } from 'vitest';
import { createMemfd } from '../../../src/sys/memfd.js';
import { Endpoint } from '../../../src/transport/vhost-user/endpoint.js';
import * as profiles from '../../../src/transport/vhost-user/front-end/profiles.js';
import { VhostUserLink } from '../../../src/transport/vhost-user/front-end/vhost-user-link.js';
import { dataOf, makeImage, readRequest, writeRequest } from '../../helpers/block.js';
import { needs } from '../../helpers/needs.js';
import { launch } from '../../helpers/process.js';
import { scratch } from '../../helpers/scratch.js';
import { captureWarnings, eventually, Guest, holdings, MEMORY } from '../../helpers/vhost.js';
import { serve, u64 } from '../../helpers/vhost.js';
import { echo, echoDevice, saying } from './echo-device.js';

const ECHO = profiles.genericProfile(42, [16, 16], 8);
const connect = (socket, profile, waitMs = 40_000) =>
  VhostUserLink.connect({ socket, profile }, { id: 'thing', waitMs });
const ask = async (driver, text) => String((await driver.request(1, saying(text))).data);

test('a generic device has its features, config, resets, pauses and faults', async () => {
  captureWarnings();
  const device = echoDevice();
  const { socket } = await serve(device.definition);
  const before = holdings();
  {
    await using driver = await TestDriver.over(await connect(socket, ECHO));
    expect(driver.description).toMatchObject({ type: 42, features: 0x1_3000_0003n, configSize: 8 });
    await driver.writeConfig(field.u32, 4, 5);
    expect([await ask(driver, 'one'), await driver.readConfig(field.u32, 4)]).toEqual(['one', 5]);
    await driver.pause();
    const waiting = ask(driver, 'two');
    await expect(driver.link.saveState()).rejects.toThrow('cannot be saved');
    expect(device.requests).toEqual(['one']);
    await driver.resume();
    expect(await waiting).toBe('two');
    device.config.update({ fixed: 1 });
    driver.queue(0).publishHead(999);
    const types = () => driver.events.map(({ type }) => type).sort();
    await eventually(() => expect(types()).toEqual(['config-changed', 'fault']));
    await driver.reset({ decline: 1n });
    expect([await ask(driver, 'three'), device.history.at(-1)]).toEqual(['three', 'driver 2']);
  }
  await eventually(() => expect(holdings()).toEqual(before));
});

test('a reset while the back end is away holds, and an unfit successor is passed over', async () => {
  const said = captureWarnings();
  const first = await serve(echoDevice().definition);
  const { socket } = first;
  await using driver = await TestDriver.over(await connect(socket, ECHO));
  await ask(driver, 'one');
  await first.stop();
  await driver.reset();
  expect(await driver.readConfig(field.u32)).toBe(7);
  const waiting = ask(driver, 'two');
  const unfit = await serve('rng', { socket });
  await eventually(() =>
    expect(said.at(-1)).toMatch(/cannot take over: it lacks the features 0x3/),
  );
  await unfit.stop();
  await serve(echoDevice().definition, { socket });
  expect(await waiting).toBe('two');
});

test("a successor is given the driver's config writes, until a reset", async () => {
  captureWarnings();
  let backEnd = await serve(echoDevice().definition);
  const { socket } = backEnd;
  await using driver = await TestDriver.over(await connect(socket, ECHO));
  async function modeAfterRestart(whileAway) {
    await backEnd.stop();
    await whileAway?.();
    backEnd = await serve(echoDevice().definition, { socket });
    await ask(driver, 'back');
    return driver.readConfig(field.u32, 4);
  }
  await driver.writeConfig(field.u32, 4, 5);
  expect(await modeAfterRestart()).toBe(5);
  expect(await modeAfterRestart(() => driver.writeConfig(field.u32, 4, 6))).toBe(6);
  expect(await modeAfterRestart(() => driver.reset())).toBe(0);
});

test('rings that no back end has stopped are not saved', async () => {
  captureWarnings();
  const first = await serve(echoDevice().definition);
  await using link = await connect(first.socket, { ...ECHO, stateless: true });
  await using driver = await TestDriver.over(link);
  await first.stop();
  await link.pause();
  await serve(echoDevice().definition, { socket: first.socket });
  await eventually(async () => expect(await link.counters()).toEqual({ reconnects: 1 }));
  await expect(link.saveState()).rejects.toThrow('resume the guest, and pause it again');
  await link.resume();
  await ask(driver, 'one');
  await link.pause();
  expect((await link.saveState()).queues[1].state.nextAvailable).toBe(1);
});

test('a disk logs its writes, takes many regions, and moves to another back end', async () => {
  const options = { path: makeImage(1 << 20, 'first sector') };
  const profile = profiles.blockProfile(1, 16);
  using guest = new Guest();
  const queue = guest.queue(0);
  const small = (i) => ({ guestAddress: (i + 1) * 2 ** 32, size: 4096, fd: guest.fd });
  const ram = { guestAddress: 0, size: MEMORY, fd: guest.fd };
  const regions = [...[...Array(12).keys()].map(small), ram];
  const activation = { features: 0x1_2000_0000n, regions, trapAddress: 0, queues: [queue.linked] };
  const read = async () => String(dataOf(await queue.request(readRequest(0, 512), 30_000)));
  const log = createMemfd('log', 4096);
  onTestFinished(() => closeSync(log));

  await using source = await connect((await serve(block, { options })).socket, profile);
  await source.activate(activation);
  await source.updateMemory([ram, ...regions.slice(2, 12), small(20)]);
  await source.setDirtyLog({ fd: log, size: 4096 });
  expect(await read()).toMatch(/^first sector/);
  expect(readFileSync(log).some(Boolean)).toBe(true);
  await source.pause();
  const saved = await source.saveState();
  expect(saved.queues).toMatchObject([{ index: 0, state: { nextAvailable: 1, nextUsed: 1 } }]);

  await using target = await connect((await serve(block, { options })).socket, profile);
  await target.activate({ ...activation, saved });
  await target.resume();
  expect(await read()).toMatch(/^first sector/);
});

test("the front end's own config and features stay from the back end", async () => {
  const device = echoDevice();
  const offloads = { checksum: false, tso: true, ufo: true };
  const mac = Buffer.from('2e0102030405', 'hex');
  const profile = profiles.netProfile({ mac, mtu: 1400, queueSize: 16, offloads });
  await using link = await connect((await serve(device.definition)).socket, profile);
  expect(link.description.features).toBe(0x1_3000_0028n);
  expect(Buffer.from(await link.readConfig(0, 12)).toString('hex')).toBe(
    '2e0102030405000001007805',
  );
  using guest = new Guest();
  const queue = guest.queue(1);
  const regions = [{ guestAddress: 0, size: MEMORY, fd: guest.fd }];
  await link.activate({ ...link.description, regions, trapAddress: 0, queues: [queue.linked] });
  expect(await echo(queue, 'frame')).toBe('frame');
  await link.reset();
});

test('a back end that is missing, unfit or garbled is refused with the cause', async () => {
  const socket = `${scratch()}/vhost`;
  const disk = profiles.blockProfile(2, 128);
  await expect(connect(socket, disk, 1)).rejects.toThrow(/^thing cannot use .*start one first$/);
  const rng = await serve('rng');
  await expect(connect(rng.socket, disk)).rejects.toThrow('1 of the 2 queues: lower num_queues');
  await expect(connect(rng.socket, profiles.blockProfile(1, 128))).rejects.toThrow('no config');

  using endpoint = new Endpoint(socket, 'server');
  const refused = expect(connect(socket, disk)).rejects.toThrow('GET_FEATURES with message 15');
  using peer = await endpoint.next();
  while ((await peer.receive()).request !== 1);
  await peer.send({ request: 15, flags: 4, payload: u64(0), fds: [] });
  await refused;
});

test('qemu-storage-daemon serves as a disk, across a reset and its own restart', async (t) => {
  needs(t, 'qemu-storage-daemon');
  captureWarnings();
  const [socket, image] = [`${scratch()}/vhost`, makeImage()];
  const exported = `type=vhost-user-blk,id=e,node-name=f,writable=on,addr.type=unix,addr.path=${socket}`;
  const args = ['--blockdev', `driver=file,node-name=f,filename=${image}`, '--export', exported];
  const first = launch('qemu-storage-daemon', args);
  await using driver = await TestDriver.over(await connect(socket, profiles.blockProfile(1, 128)));
  expect(await driver.readConfig(field.u53)).toBe(2048);
  const data = Buffer.alloc(4096, 'data');
  await driver.request(0, writeRequest(8, data));
  await driver.reset();
  expect(dataOf(await driver.request(0, readRequest(8, 4096)))).toEqual(data);
  first.child.kill('SIGKILL');
  await first.exited;
  const waiting = driver.request(0, readRequest(8, 4096));
  launch('qemu-storage-daemon', args);
  expect(dataOf(await waiting)).toEqual(data);
});
