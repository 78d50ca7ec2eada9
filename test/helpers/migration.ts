// For tests that save or move the embedded guest in this process.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { readSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, vi } from 'vitest';
import { MiB } from '../../src/base/size.js';
import { Board } from '../../src/vmm/arch/x86/board.js';
import { monitor } from './embedded-vm.js';
import { scratch } from './scratch.js';

export const socketUrl = () => `unix:${join(scratch(), 'migration')}`;

export async function tcpUrl() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return `tcp:127.0.0.1:${port}`;
}

/** A monitor that waits at `url`. `received` gives the error, if there is one. */
export async function waitingAt(url, request = {}, vm = monitor()) {
  const received = vm
    .send('vm.receive-migration', { receiver_url: url, ...request })
    .catch((error) => error);
  await vm.event('migration-receive-ready');
  return { ...vm, received };
}

/** Gives the event that the migration ends with. */
export async function sendTo(source, url, request = {}) {
  await source.send('vm.send-migration', { destination_url: url, ...request });
  return source.event('migration-finished', 'migration-failed');
}

/** Moves a VM to a monitor, by default a new one, which it gives. */
export async function move(source, { url = socketUrl(), to, receive, ...request } = {}) {
  const destination = await waitingAt(url, receive, to);
  expect(await sendTo(source, url, request)).toMatchObject({ event: 'migration-finished' });
  expect(await destination.received).toBeUndefined();
  expect(await source.state()).toBe('none');
  return destination;
}

/** From now on, notes a digest of a guest's first 16 MiB after each pause and before each resume. */
export function digestsAtHandover() {
  const [digests, bytes] = [[], Buffer.alloc(16 * MiB)];
  const note = (board) => {
    readSync(board.memory.ram.fd, bytes, 0, bytes.length, 0);
    digests.push(createHash('sha1').update(bytes).digest('hex'));
  };
  const { pause, resume } = Board.prototype;
  vi.spyOn(Board.prototype, 'pause').mockImplementation(async function () {
    await pause.call(this);
    note(this);
  });
  vi.spyOn(Board.prototype, 'resume').mockImplementation(function () {
    note(this);
    return resume.call(this);
  });
  onTestFinished(() => vi.restoreAllMocks());
  return digests;
}

/**
 * A relay to a `tcp:` address. `cut` sees each piece of the first connection, as `(bytes, fromSource)`,
 * and gives how much of it to pass before breaking the link, or nothing to pass it all.
 */
export async function relayTo(url, cut, { mends = true } = {}) {
  let first = true;
  const server = createServer({ noDelay: true }, (source) => {
    const faulty = first;
    first = false;
    if (!faulty && !mends) return source.destroy();
    const destination = connect({
      port: Number(url.split(':')[2]),
      host: '127.0.0.1',
      noDelay: true,
    });
    let broken = false;
    for (const [from, to] of [
      [source, destination],
      [destination, source],
    ]) {
      from.on('error', () => {}).on('close', () => to.end());
      from.on('data', (bytes) => {
        if (broken) return;
        const passed = faulty ? cut(bytes, from === source) : undefined;
        to.write(bytes.subarray(0, passed));
        broken = passed !== undefined;
        if (broken) [from, to].forEach((socket) => socket.end());
      });
    }
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close());
  return `tcp:127.0.0.1:${server.address().port}`;
}

/** Whether a piece ends with a step that has no fields, which is two bytes: its number and a 0. */
export const isSignal = (bytes, name) =>
  bytes.length >= 14 &&
  bytes.readUInt32LE(bytes.length - 14) === 2 &&
  bytes.at(-2) === ({ sync: 3, go: 5, ready: 10, arrived: 11 }[name] << 3) + 2;
