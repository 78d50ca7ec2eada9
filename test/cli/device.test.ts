import { readdirSync, writeFileSync } from 'node:fs';
import { connectDevice } from 'belltrap';
import { chain, TestDriver } from 'belltrap/testing';
import { expect, test, vi } from 'vitest';
import { belltrap } from '../helpers/process.js';
import { scratch } from '../helpers/scratch.js';

test.for([
  [['devcie'], 2, /did you mean device/],
  [['device'], 2, /name a device/],
  [['device', 'blok'], 2, /did you mean block/],
  [['device', 'rng'], 2, /--grpc/],
  [['device', 'rng', '--grpc', 'localhost:1'], 2, /unix:PATH/],
  [['device', 'block', '--pth', 'x', '--grpc', 'unix:s'], 2, /did you mean --path/],
  [['device', 'block', '--grpc', 'unix:s', '--path'], 2, /--path needs a value/],
  [['device', 'block', '--path', 'missing.img', '--grpc', 'unix:s'], 1, /cannot open missing.img/],
  [['device', './empty.js', '--grpc', 'unix:s'], 1, /export default defineDevice/],
  [['device', './broken.ts', '--grpc', 'unix:s'], 1, /broken.ts:2: /],
])('%j is one line and status %i', async ([args, status, message]) => {
  const cwd = scratch();
  writeFileSync(`${cwd}/empty.js`, '');
  writeFileSync(`${cwd}/broken.ts`, '\nconst = 1;');
  const result = await belltrap(args, { cwd }).exited;
  expect(result).toMatchObject({ status, stdout: '', stderr: expect.stringMatching(message) });
  expect(result.stderr.trimEnd().split('\n')).toHaveLength(1);
  expect(readdirSync(cwd).sort()).toEqual(['broken.ts', 'empty.js']);
});

test("--help comes from the device's options", async () => {
  const { stdout } = await belltrap(['device', 'block', '--help']).exited;
  expect(stdout).toMatch(/--path PATH .*\(required\)/);
  expect(stdout).toMatch(/--num-queues N .*\(default 1\)/);
  expect(stdout).toContain('Example: belltrap device block --path disk.img');
});

test('a live socket is refused, a stale one replaced, and SIGTERM leaves nothing', async () => {
  const cwd = scratch();
  const start = () => belltrap(['device', 'rng', '--grpc', 'unix:s'], { cwd });
  const connect = () => vi.waitFor(() => connectDevice(`unix:${cwd}/s`));
  const first = start();
  await (await connect())[Symbol.asyncDispose]();
  expect(await start().exited).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('in use'),
  });
  first.child.kill('SIGKILL');
  await first.exited;
  const second = start();
  await using device = await connect();
  expect(device.pid).toBe(second.child.pid);
  second.child.kill('SIGTERM');
  expect((await second.exited).status).toBe(0);
  expect(readdirSync(cwd)).toEqual([]);
});

test('a JavaScript module outside any project can say `using` and import belltrap', async () => {
  const path = `${scratch()}/my device.mjs`;
  writeFileSync(
    path,
    `import { defineDevice, WritableChain } from 'belltrap';
    export default defineDevice(() => ({ type: 4, queues: ['q'], async run(device) {
      for await (const desc of device.takeStream(0)) {
        using reply = WritableChain.from(desc);
        reply.write(Buffer.from('mine'));
      }
    } }));`,
  );
  await using driver = await TestDriver.start(path);
  expect(String((await driver.request(0, chain().writable(8))).data)).toBe('mine');
});
