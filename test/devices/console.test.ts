import { closeSync, readFileSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { connectDevice, field, struct } from 'belltrap';
import consoleDevice from 'belltrap/devices/console';
import { chain, TestDriver } from 'belltrap/testing';
import { expect, onTestFinished, test, vi } from 'vitest';
import { MiB } from '../../src/base/size.js';
import { belltrap } from '../helpers/process.js';
import { scratch } from '../helpers/scratch.js';
import { numbered, openTerminal, resizeTerminal, take } from '../helpers/streams.js';
import { userTerminal, visitTerminal } from '../helpers/streams.js';

const Size = struct({ columns: field.u16, rows: field.u16 });
const EMERGENCY_WRITE = 8;
const PATIENT = { timeout: 30_000 };

async function start(mode, settings = {}) {
  const [file, socket] = ['log', 'socket'].map((name) => join(scratch(), name));
  const options = { mode, file, socket };
  const driver = await TestDriver.start(consoleDevice, { options, ...settings });
  onTestFinished(() => driver[Symbol.asyncDispose]());
  const { pty } = driver.description.info;
  const visit = () => (pty ? visitTerminal(pty) : connect(socket).on('error', () => {}));
  return { driver, file, visit };
}

async function receive(driver, length) {
  const parts = [];
  for (let got = 0; got < length; got += parts.at(-1).length) {
    parts.push((await driver.request('receive', chain().writable(3, 4093))).data);
  }
  return Buffer.concat(parts);
}

test('output reaches a file however it is cut, with a used length of 0', async () => {
  const { driver, file } = await start('file');
  const long = numbered(3 * MiB);
  for (const text of [
    chain().readable('one ', 'two').cutAt(1, 5).indirect(),
    chain().readable(long),
  ])
    expect((await driver.request('transmit', text)).written).toBe(0);
  await driver.writeConfig(field.u32, EMERGENCY_WRITE, 0x100 + '!'.charCodeAt(0));
  const expected = Buffer.concat([Buffer.from('one two'), long, Buffer.from('!')]);
  expect(readFileSync(file).equals(expected)).toBe(true);
  expect(await driver.counters()).toMatchObject({ output_bytes: expected.length });
});

test.each(['socket', 'pty'])(
  'a %s gets a bounded backlog, and loses none of a paste',
  async (mode) => {
    const { driver, visit } = await start(mode);
    const early = numbered(2 * MiB);
    await driver.request('transmit', chain().readable(early));
    const client = visit();
    expect((await take(client, MiB)).equals(early.subarray(-MiB))).toBe(true);

    const paste = numbered(mode === 'pty' ? 60_000 : MiB);
    client.write(paste);
    expect((await receive(driver, paste.length)).equals(paste)).toBe(true);
  },
);

test('a slow reader holds the guest back and loses nothing, and the device can still pause', async () => {
  const { driver, visit } = await start('socket');
  const client = visit();
  client.write('.');
  await receive(driver, 1);
  const long = numbered(4 * MiB);
  const sent = driver.request('transmit', chain().readable(long));
  await expect.poll(async () => (await driver.counters()).output_bytes, PATIENT).toBeGreaterThan(0);
  await driver.pause();
  expect(driver.unreturned()).toHaveLength(1);
  await driver.resume();
  expect((await take(client, long.length)).equals(long)).toBe(true);
  await sent;
});

test('input outlasts bad buffers and a reset, and a bad chain stops nothing', async () => {
  const { driver, visit } = await start('socket');
  const client = visit();
  client.write('abcd');
  expect((await driver.request('receive', chain().readable('x'))).written).toBe(0);
  expect(String((await driver.request('receive', chain().writable(2))).data)).toBe('ab');
  await driver.reset();
  expect(String(await receive(driver, 2))).toBe('cd');
  await driver.request('transmit', chain().readable('x').corrupt('loop'));
  await driver.request('transmit', chain().writable(4));
  await driver.request('transmit', chain().readable('ok'));
  expect(String(await take(client, 2))).toBe('ok');
});

test('the resize command changes the size and tells the driver, or is refused whole', async () => {
  const { driver } = await start('null');
  await driver.command('resize', { columns: 132, rows: 43 });
  for (const bad of [
    undefined,
    { columns: 80 },
    { columns: 80, rows: 65_536 },
    { columns: '1', rows: 1 },
  ])
    await expect(driver.command('resize', bad)).rejects.toThrow('resize takes { columns, rows }');
  expect(await driver.readConfig(Size)).toEqual({ columns: 132, rows: 43 });
  expect(driver.events).toEqual([{ type: 'config-changed' }]);
});

test("a pty's size is picked up at the next key press", async () => {
  const { driver, visit } = await start('pty');
  const fd = openTerminal(driver.description.info.pty);
  resizeTerminal(fd, 90, 20);
  closeSync(fd);
  visit().write('k');
  await receive(driver, 1);
  expect(await driver.readConfig(Size)).toEqual({ columns: 90, rows: 20 });
});

test('in its own process on a terminal, it takes keys and follows SIGWINCH', async () => {
  const { master, slave } = userTerminal();
  resizeTerminal(master, 80, 24);
  const address = `unix:${join(scratch(), 'device')}`;
  const { child } = belltrap(['device', 'console', '--grpc', address], {
    stdio: [slave, slave, 'pipe'],
  });
  const handle = await vi.waitFor(() => connectDevice(address), PATIENT);
  await using driver = await TestDriver.start(handle);
  expect(await driver.readConfig(Size)).toEqual({ columns: 80, rows: 24 });
  writeFileSync(master, 'key');
  expect(String(await receive(driver, 3))).toBe('key');
  resizeTerminal(master, 120, 40);
  child.kill('SIGWINCH');
  await expect.poll(() => driver.readConfig(Size), PATIENT).toEqual({ columns: 120, rows: 40 });
});
