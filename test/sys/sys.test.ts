import { closeSync, ftruncateSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { EventFd } from '../../src/sys/event-fd.js';
import { receiveWithFds, sendWithFds } from '../../src/sys/fd-passing.js';
import { Mapping } from '../../src/sys/mapping.js';
import { createMemfd } from '../../src/sys/memfd.js';
import { listenUnix, socketPair } from '../../src/sys/unix-socket.js';
import { scratch } from '../helpers/scratch.js';

test('a passed eventfd wakes its listener', async () => {
  using bell = new EventFd();
  const [near, far] = socketPair();
  expect(receiveWithFds(far, Buffer.alloc(4))).toBeUndefined();
  sendWithFds(near, Buffer.from('x'), [bell.fd]);
  const message = receiveWithFds(far, Buffer.alloc(4));
  using copy = new EventFd(message.fds[0]);
  copy.signal();
  await new Promise((resolve) => bell.listen(resolve));
  expect(bell.consume()).toBe(false);
  [near, far].forEach((fd) => closeSync(fd));
});

test('a memory file is shared, cannot shrink, and its views end with the mapping', () => {
  const fd = createMemfd('test', 8192);
  using one = Mapping.shared(fd, 0, 8192);
  const two = Mapping.shared(fd, 4096, 4096);
  new Uint8Array(one.buffer())[4096] = 7;
  const view = new Uint8Array(two.buffer());
  expect(view[0]).toBe(7);
  expect(() => ftruncateSync(fd, 0)).toThrow(/EPERM/);
  two[Symbol.dispose]();
  expect(view.length).toBe(0);
  closeSync(fd);
});

test('a stale socket is replaced; a live one and a plain file are not', () => {
  const path = join(scratch(), 's');
  const live = listenUnix(path);
  expect(statSync(path).mode & 0o777).toBe(0o600);
  expect(() => listenUnix(path)).toThrow(/is in use/);
  closeSync(live);
  closeSync(listenUnix(path));
  writeFileSync(`${path}.txt`, 'keep');
  expect(() => listenUnix(`${path}.txt`)).toThrow(/is no socket/);
  expect(() => listenUnix(`${path}.d/s`)).toThrow(/folder does not exist/);
  expect(() => listenUnix(path + 'x'.repeat(200))).toThrow(/107 bytes/);
});
