// How soon a monitor that has just been started answers `vmm.ping`.
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { RestClient } from '../../src/api/rest/rest-client.js';
import { belltrap, output, Server } from '../harness/programs.js';
import { type Bench, inTurns } from '../harness/suite.js';

async function timeToAnswer(socket: string): Promise<{ ms: number }> {
  rmSync(socket, { force: true });
  using client = new RestClient(socket);
  const start = performance.now();
  await using server = new Server(belltrap('run', '--api-socket', socket));
  await server.listensOn(socket);
  await client.call('vmm.ping');
  return { ms: performance.now() - start };
}

async function timeBareNode(): Promise<{ ms: number }> {
  const start = performance.now();
  await output([process.execPath, '-e', '']);
  return { ms: performance.now() - start };
}

export async function run(bench: Bench): Promise<void> {
  const { ours, bare } = await inTurns(5 * bench.rounds, {
    ours: () => timeToAnswer(join(bench.folder, 'api')),
    bare: timeBareNode,
  });
  const ratio = ours.ms / bare.ms;
  bench.table('From start to the first vmm.ping', [
    { ms: ours.ms, 'bare Node, ms': bare.ms, ratio },
  ]);
  bench.target({ name: 'vmm.ping is answered, to bare Node', value: ratio, atMost: 2.5 });
}
