import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync, readSync, writeFileSync, writeSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';
import { MiB } from '../../src/base/size.js';
import { ByteQueue } from '../../src/sys/byte-queue.js';
import { openCharEnd } from '../../src/sys/char-end.js';
import { O_NONBLOCK } from '../../src/sys/fd.js';
import { launch, ROOT } from '../helpers/process.js';
import { scratch } from '../helpers/scratch.js';
import { numbered, resizeTerminal, take, userTerminal, visitTerminal } from '../helpers/streams.js';

function started(mode) {
  const socket = join(scratch(), 's');
  const end = openCharEnd({ mode, socket });
  onTestFinished(() => end[Symbol.dispose]());
  end.start();
  const visit = () => (end.pty ? visitTerminal(end.pty) : connect(socket).on('error', () => {}));
  return { end, visit, socket };
}

async function readExact(end, length) {
  const chunks = [];
  for (let got = 0; got < length; got += chunks.at(-1).length) {
    await end.readable();
    chunks.push(end.read(Math.min(length - got, 5000)));
  }
  return Buffer.concat(chunks);
}

test('a byte queue keeps the newest bytes in order', () => {
  const step = fc.oneof(fc.uint8Array({ maxLength: 12 }), fc.nat(8));
  fc.assert(
    fc.property(fc.array(step, { size: 'medium' }), (steps) => {
      const queue = new ByteQueue(8);
      const model = [];
      for (const action of steps) {
        if (typeof action === 'number') {
          const taken = [...queue.peek().subarray(0, action)];
          queue.drop(taken.length);
          expect(taken).toEqual(model.splice(0, taken.length));
        } else {
          queue.push(action);
          model.splice(0, model.push(...action) - 8);
        }
        expect(queue.length).toBe(model.length);
      }
    }),
  );
});

describe.each(['socket', 'pty'])('a %s end', (mode) => {
  test('keeps the last MiB for its first visitor, and never holds the writer up till then', async () => {
    const { end, visit } = started(mode);
    const output = numbered(3 * MiB);
    expect(end.write(output)).toBe(true);
    expect((await take(visit(), MiB)).equals(output.subarray(-MiB))).toBe(true);
  });

  test('holds back a writer for a slow visitor, until it reads or leaves', async () => {
    const { end, visit } = started(mode);
    const client = visit();
    client.write('.');
    await readExact(end, 1);
    const output = numbered(MiB);
    expect(end.write(output)).toBe(false);
    expect((await take(client, MiB)).equals(output)).toBe(true);
    expect(end.write(output)).toBe(false);
    client.destroy();
    expect(await end.drained()).toBe(true);
  });

  test('serves one visitor after another, and leaks no descriptor', async () => {
    const { end, visit } = started(mode);
    const descriptors = () => readdirSync('/proc/self/fd').length;
    let idle;
    for (const word of ['one', 'two', 'six']) {
      const client = visit();
      client.write(word);
      end.write(await readExact(end, 3));
      expect(String(await take(client, 3))).toBe(word);
      idle ??= descriptors();
      await expect.poll(descriptors, { timeout: 20_000 }).toBe(idle);
      await once(client.destroy(), 'close');
    }
  });

  test('loses nothing of a large paste from a visitor who leaves at once', async () => {
    const { end, socket } = started(mode);
    const paste = join(scratch(), 'paste');
    writeFileSync(paste, numbered(MiB));
    const program = end.pty
      ? `fs.writeFileSync('${end.pty}', fs.readFileSync('${paste}'))`
      : `net.connect('${socket}').end(fs.readFileSync('${paste}'), process.exit)`;
    const { exited } = launch(process.execPath, ['-e', program]);
    expect((await readExact(end, MiB)).equals(numbered(MiB))).toBe(true);
    await exited;
  });
});

test('a socket client that has finished sending still gets output', async () => {
  const { end, visit, socket } = started('socket');
  const client = visit();
  await new Promise((resolve) => client.end('?', resolve));
  await readExact(end, 1);
  end.write(Buffer.from('!'));
  expect(String(await take(client, 1))).toBe('!');
  const waiting = end.readable();
  await end[Symbol.asyncDispose]();
  expect(await waiting).toBe(false);
  expect(existsSync(socket)).toBe(false);
});

test('a file changes only once the end is started', () => {
  const [old, fresh] = ['old', 'fresh'].map((name) => join(scratch(), name));
  writeFileSync(old, 'precious');
  for (const file of [old, fresh]) openCharEnd({ mode: 'file', file })[Symbol.dispose]();
  expect([readFileSync(old, 'utf8'), existsSync(fresh)]).toEqual(['precious', false]);
  using end = openCharEnd({ mode: 'file', file: old });
  end.start();
  end.write(Buffer.from('new'));
  end.start();
  expect(readFileSync(old, 'utf8')).toBe('new');
});

test('a bad end is refused in a line', () => {
  expect(() => openCharEnd({ mode: 'file' })).toThrow('give file=PATH');
  expect(() => openCharEnd({ mode: 'socket' })).toThrow('give socket=PATH');
  const file = join(scratch(), 'missing', 'log');
  expect(() => openCharEnd({ mode: 'file', file })).toThrow(/missing\/log.*no such file/);
});

describe('a tty end', () => {
  const ECHO = `
    const end = (await import('${ROOT}dist/index.js')).openCharEnd({ mode: 'tty' });
    end.start();
    console.error(JSON.stringify(end.size() ?? 'no size'));
    for (let left = Number(process.argv[1]); left > 0 && (await end.readable()); ) {
      const bytes = end.read(left);
      left -= bytes.length;
      if (!end.write(bytes)) await end.drained();
    }
    await end.drained();
    await end[Symbol.asyncDispose]();`;
  const echo = (length) => ['--input-type=module', '-e', ECHO, `${length}`];

  test('is raw while it runs, stays blocking for the shell, and is restored', async () => {
    const { master, slave, path } = userTerminal();
    const stty = (argument) => String(execFileSync('stty', ['-F', path, argument]));
    stty('sane');
    const before = stty('-g');
    resizeTerminal(master, 100, 30);
    const { child, exited } = launch(process.execPath, echo(2), { stdio: [slave, slave, 'pipe'] });
    expect(JSON.parse((await once(child.stderr, 'data'))[0])).toEqual({ columns: 100, rows: 30 });
    const flags = /flags:\s*(\d+)/.exec(readFileSync(`/proc/self/fdinfo/${slave}`, 'utf8'))[1];
    expect(parseInt(flags, 8) & O_NONBLOCK).toBe(0);
    writeSync(master, '\x03\r');
    expect((await exited).status).toBe(0);
    const echoed = Buffer.alloc(16);
    expect(echoed.toString('latin1', 0, readSync(master, echoed))).toBe('\x03\r');
    expect(stty('-g')).toBe(before);
  });

  test.each([
    ['pipes', 'cat in | "$@" | cat > out'],
    ['files', '"$@" < in > out'],
    ['sockets', '"$@"'],
  ])('carries a MiB over %s', async (kind, script) => {
    const cwd = scratch();
    const text = numbered(MiB / 2).toString('hex');
    writeFileSync(join(cwd, 'in'), text);
    const run = launch('sh', ['-c', script, 'sh', process.execPath, ...echo(MiB)], { cwd });
    if (kind === 'sockets') run.child.stdin.write(text);
    const { status, stdout } = await run.exited;
    expect(status).toBe(0);
    expect((stdout || readFileSync(join(cwd, 'out'), 'utf8')) === text).toBe(true);
  });
});
