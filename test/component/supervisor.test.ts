import { once } from 'node:events';
import * as fs from 'node:fs';
import { connect } from 'node:net';
import { field } from 'belltrap';
import { openImage } from 'belltrap/devices/block';
import { chain, TestDriver } from 'belltrap/testing';
import { expect, onTestFinished, test, vi } from 'vitest';
import { superviseDevice } from '../../src/component/supervisor.js';
import { createMemfd } from '../../src/sys/memfd.js';
import { flushRequest, makeImage, statusOf } from '../helpers/block.js';
import { ROOT } from '../helpers/process.js';
import { childrenOf } from '../helpers/processes.js';
import { scratch } from '../helpers/scratch.js';
import { take, visitTerminal } from '../helpers/streams.js';
import { GrpcLink } from '../../src/transport/grpc/grpc-link.js';

const COUNTER = `${ROOT}test/fixtures/counter-device.js`;
const until = (condition) => vi.waitUntil(condition, { timeout: 40_000, interval: 10 });
const variant = (...args) =>
  `import { counterDevice } from '${COUNTER}';\nexport default counterDevice(${args.join()});`;

async function supervised(name, options, settings = {}) {
  const link = await superviseDevice(name, options, { id: 'device', ...settings });
  const driver = await TestDriver.over(link);
  onTestFinished(() => driver[Symbol.asyncDispose]());
  const restarts = () => driver.events.filter(({ type }) => type === 'restarted');
  async function kill() {
    const { length } = restarts();
    process.kill(link.pid, 'SIGKILL');
    await until(() => restarts().length > length);
  }
  return { link, driver, kill, reasons: () => restarts().map(({ reason }) => reason) };
}

async function counter(settings = {}, module = COUNTER) {
  const folder = scratch();
  const parts = await supervised(module, { folder }, settings);
  const ask = async (text) =>
    String((await parts.driver.request(0, chain().readable(text).writable(64))).data);
  const write = (name, source) => (
    fs.writeFileSync(`${folder}/${name}`, source),
    `${folder}/${name}`
  );
  return { ...parts, folder, ask, write };
}

test('a device that dies at any step of a request answers it once, with its state', async () => {
  const { driver, ask, reasons } = await counter();
  await driver.writeConfig(field.u8, 0, 7);
  expect(await ask('count')).toBe('old 1 7 driver');
  for (const [before, step] of ['taken', 'written', 'returned'].entries()) {
    expect(await ask(`die ${step}`)).toBe('old 1 7 recovery');
    // The answer can come before the supervisor has heard that the process is running.
    await until(() => reasons().length > before);
  }
  expect(driver.queue(0).used.index).toBe(4);
  expect(await driver.counters()).toMatchObject({ restarts: 3 });
});

test('a restart keeps a pause, the dirty log and a reset', async () => {
  const { link, driver, ask, kill } = await counter();
  const log = { fd: createMemfd('dirty', 4096), size: 4096 };
  onTestFinished(() => fs.closeSync(log.fd));
  await ask('count');
  await link.setDirtyLog(log);
  await driver.pause();
  const answer = ask('count');
  await kill();
  expect((await link.saveState()).queues[0].state.nextUsed).toBe(1);
  await driver.resume();
  expect(await answer).toBe('old 2 0 recovery');
  expect(fs.readFileSync(log.fd).some(Boolean)).toBe(true);
  await driver.writeConfig(field.u8, 0, 7);
  await driver.reset();
  await kill();
  expect(await ask('count')).toBe('old 1 0 recovery');
  await expect(link.command('die')).rejects.toThrow(/killed by SIGKILL during die/);
});

test('a frozen device and a looping one are replaced, and counters answer meanwhile', async () => {
  const { link, ask, reasons } = await counter({ hangMs: 1500 });
  await ask('count');
  await link.counters();
  process.kill(link.pid, 'SIGSTOP');
  const answer = ask('count');
  expect(await link.counters()).toMatchObject({ restarts: 0 });
  expect(await answer).toBe('old 2 0 recovery');
  await until(() => reasons().length >= 1);
  expect(await ask('spin')).toBe('old 2 0 recovery');
  await until(() => reasons().length >= 2);
  expect(new Set(reasons())).toEqual(new Set(['stopped answering']));
});

test('a device that keeps dying needs a reset, says why, and works after one', async () => {
  const { link, driver, ask } = await counter({ backOffMs: [0, 10] });
  await expect(ask('poison')).rejects.toThrow(
    '2 restarts in a row did not help: its process was killed by SIGKILL',
  );
  expect([link.pid, driver.events.at(-1).type]).toEqual([undefined, 'fault']);
  await expect(link.pause()).rejects.toThrow('the device has failed');
  await driver.reset();
  expect(await ask('count')).toBe('old 1 0 driver');
});

test('a device that refuses its own checkpoint works again after a reset', async () => {
  const module = `${scratch()}/device.js`;
  const state = "{ save: () => 1, restore() { throw new Error('never'); } }";
  fs.writeFileSync(module, variant("'picky'", `{ state: ${state} }`));
  const { driver, ask } = await counter({ backOffMs: [0] }, module);
  await ask('count');
  await expect(ask('die taken')).rejects.toThrow('does not fit this device: never');
  await driver.reset();
  expect(await ask('count')).toBe('picky 1 0 driver');
});

test('a failed device that is revived is paused only if its guest is', async () => {
  const { link } = await counter({ backOffMs: [] });
  async function fail() {
    process.kill(link.pid, 'SIGKILL');
    await until(() => link.pid === undefined);
  }
  await fail();
  await expect(link.pause()).rejects.toThrow('the device has failed');
  await link.replace();
  expect((await link.saveState()).queues).toHaveLength(1);
  await fail();
  await expect(link.resume()).rejects.toThrow('the device has failed');
  await link.replace();
  await expect(link.saveState()).rejects.toThrow('pause the device first');
});

test('a replacement drains the device and carries its state, or rolls back', async () => {
  const { link, driver, ask, write, folder, kill } = await counter();
  await driver.writeConfig(field.u8, 0, 7);
  await ask('count');
  const { pid } = link;
  const refusals = {
    'cannot load': 'export default (',
    'its type is 43, not 42': variant("'new'", '{ type: 43 }'),
    'does not fit this device: too old': variant(
      "'new'",
      "{ state: { restore() { throw new Error('too old'); } } }",
    ),
  };
  for (const [reason, source] of Object.entries(refusals)) {
    await expect(link.replace(write('bad.js', source))).rejects.toThrow(reason);
    expect([await ask('same'), link.pid]).toEqual(['old 1 7 driver', pid]);
  }
  fs.truncateSync(`${folder}/journal`);
  const slow = ask('slow');
  await until(() => fs.existsSync(`${folder}/slow`));
  await link.replace(write('new.js', variant("'new'")));
  expect([await slow, await ask('count')]).toEqual(['old 1 7 driver', 'new 2 7 restore']);
  expect(fs.readFileSync(`${folder}/journal`, 'utf8')).toBe('old closed\n');
  await kill();
  expect(await ask('count')).toBe('new 3 7 recovery');
});

test('a chain that is held out of order outlives a new process that dies as it takes over', async () => {
  const module = `${scratch()}/holder.js`;
  const holder = `{
    queues: [{ name: 'count', maxSize: 16, holdsChains: true }],
    async run(device) {
      for await (const desc of device.takeStream(0)) {
        if (desc.readableBytes === 1 || device.cause === 'recovery') desc[Symbol.dispose]();
      }
    },
  }`;
  fs.writeFileSync(module, variant("'holder'", holder));
  const { link, driver } = await counter({}, module);
  const held = driver.request(0, chain().readable('held'));
  await driver.request(0, chain().readable('x'));
  const [stage, old] = [GrpcLink.prototype.stage, link.pid];
  const spy = vi.spyOn(GrpcLink.prototype, 'stage').mockImplementationOnce(function (activation) {
    const { ready } = this.client;
    this.client.ready = (request) => (process.kill(this.pid, 'SIGKILL'), ready(request));
    return stage.call(this, activation);
  });
  await link.replace().finally(() => spy.mockRestore());
  await held;
  await driver.request(0, chain().readable('x'));
  expect([link.pid === old, driver.queue(0).used.index]).toEqual([false, 3]);
});

test('the driver is told of a fault that a new process has as it takes over', async () => {
  const { link, driver, write } = await counter();
  await link.replace(write('new.js', variant("'new'", "{ run() { throw new Error('typo'); } }")));
  const faults = () => driver.events.filter(({ type }) => type === 'fault');
  await until(() => faults().length > 0);
  expect(faults()).toMatchObject([{ message: expect.stringContaining('typo') }]);
});

test('with watch, saving the module reloads it', async () => {
  const module = `${scratch()}/device.js`;
  fs.writeFileSync(module, variant("'first'"));
  const { ask, reasons } = await counter({ watch: true }, module);
  await ask('count');
  fs.writeFileSync(`${module}~`, variant("'second'"));
  fs.renameSync(`${module}~`, module);
  await until(() => reasons().length > 0);
  expect(await ask('count')).toBe('second 2 0 restore');
});

test("a disk's lock is held across a replacement and a kill, and passes on release", async () => {
  const path = makeImage();
  const { link, driver, kill } = await supervised('block', { path });
  const isLocked = () =>
    openImage(path).then(
      (image) => image.close().then(() => false),
      () => true,
    );
  await link.replace();
  expect(await isLocked()).toBe(true);
  await kill();
  expect(await isLocked()).toBe(true);
  await using incoming = await superviseDevice('block', { path }, { standby: true });
  await expect(incoming.acquire()).rejects.toThrow('is in use');
  await link.pause();
  await link.release(true);
  await incoming.acquire();
  await expect(link.resume()).rejects.toThrow('released');
  await incoming.release();
  await link.acquire();
  await link.resume();
  expect(statusOf(await driver.request(0, flushRequest()))).toBe(0);
});

test("a console's file, pty and socket outlive its process", async () => {
  const folder = scratch();
  const [file, socket] = [`${folder}/file`, `${folder}/socket`];
  fs.writeFileSync(file, 'from before');
  const consoles = await Promise.all(
    ['file', 'pty', 'socket'].map((mode) => supervised('console', { mode, file, socket })),
  );
  const [{ pty }, say] = [
    consoles[1].link.description.info,
    (text) =>
      Promise.all(consoles.map(({ driver }) => driver.request('transmit', chain().readable(text)))),
  ];
  await say('one ');
  await Promise.all(consoles.map(({ kill }) => kill()));
  await Promise.all(consoles.map(({ driver }) => driver.reset()));
  const client = connect(socket);
  await once(client, 'connect');
  await say('two');
  expect(consoles[1].link.description.info.pty).toBe(pty);
  expect((await Promise.all([take(visitTerminal(pty), 3), take(client, 3)])).join()).toBe(
    'two,two',
  );
  await Promise.all(consoles.map(({ driver }) => driver[Symbol.asyncDispose]()));
  expect([fs.readFileSync(file, 'utf8'), fs.readdirSync(folder)]).toEqual(['one two', ['file']]);
});

test('stopping finishes what is in flight, and leaves nothing even during a restart', async () => {
  const descriptors = () => fs.readdirSync('/proc/self/fd').length;
  const first = await counter();
  const slow = first.ask('slow');
  await until(() => fs.existsSync(`${first.folder}/slow`));
  await first.driver[Symbol.asyncDispose]();
  expect([await slow, fs.readFileSync(`${first.folder}/journal`, 'utf8')]).toEqual([
    'old 0 0 driver',
    'old closed\n',
  ]);

  const before = descriptors();
  const { link, driver } = await counter();
  const replacing = link.replace().catch((error) => error.code);
  process.kill(link.pid, 'SIGKILL');
  await until(() => link.pid === undefined);
  await driver[Symbol.asyncDispose]();
  expect([await replacing, childrenOf(process.pid, /device|warden/)]).toEqual([
    'REPLACE_FAILED',
    [],
  ]);
  await until(() => descriptors() <= before);
});
