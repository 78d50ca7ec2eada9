// The life of the process behind `user=on`, with a script in passt's place.
import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { connectDevice } from 'belltrap';
import { isListeningAt } from '../../helpers/listening.js';
import { NetGuest } from '../../helpers/net.js';
import { belltrap } from '../../helpers/process.js';
import { childrenOf, isRunning } from '../../helpers/processes.js';
import { scratch } from '../../helpers/scratch.js';

/** It never looks at its socket. */
const STUCK = '#!/bin/sh\necho $$ > "$0.pid"\nexec /bin/sleep 50\n';

function launchCard(folder) {
  const args = ['device', 'net', '--user', '--grpc', `unix:${folder}/device`];
  return belltrap(args, { env: { PATH: folder } });
}

async function startCard() {
  const folder = scratch();
  writeFileSync(`${folder}/passt`, STUCK, { mode: 0o755 });
  const card = launchCard(folder);
  const said = () => readFileSync(`${folder}/passt.pid`, 'utf8');
  const passt = await vi.waitFor(() => Number(/^(\d+)\n/.exec(said())[1]));
  await vi.waitUntil(() => isListeningAt(`${folder}/device`));
  const group = [passt, ...childrenOf(passt)];
  expect(group.map(isRunning)).toEqual([true, true]);
  const gone = () => expect.poll(() => group.filter(isRunning)).toEqual([]);
  return { ...card, folder, passt, gone };
}

test.for(['SIGTERM', 'SIGKILL'])(
  'a passt that is stuck ends when its device gets %s',
  async (signal) => {
    const { child, gone } = await startCard();
    child.kill(signal);
    await gone();
  },
);

test('when passt ends, the device says so, and nothing of it is left', async () => {
  const { folder, output, passt, gone } = await startCard();
  const guest = await NetGuest.start(await connectDevice(`unix:${folder}/device`));
  guest.offer(1);
  process.kill(passt, 'SIGTERM');
  await gone();
  await expect.poll(() => output.stderr).toContain('passt has ended (SIGTERM)');
});

test('a missing passt is refused by name', async () => {
  expect(await launchCard(scratch()).exited).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('install the package passt'),
  });
});
