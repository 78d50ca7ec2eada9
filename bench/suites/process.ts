// What a device process costs: start-up, memory, and CPU while idle; and the demo's whole time.
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Feature } from '../../devices/block/protocol.js';
import { readThreadFiles } from '../../src/sys/proc.js';
import { blockWorkload, ours, startBackEnd } from '../harness/block-load.js';
import { stampedImage } from '../harness/images.js';
import { belltrap, output, Server } from '../harness/programs.js';
import { RingLoad } from '../harness/ring-load.js';
import { type Bench, inTurns } from '../harness/suite.js';

const IDLE_MS = 3000;

function anonymousMiB(pid: number): number {
  return Number(/RssAnon:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))![1]) / 1024;
}

function cpuMs(pid: number): number {
  const nanoseconds = readThreadFiles(pid, 'schedstat').map((text) => parseInt(text));
  return nanoseconds.reduce((sum, each) => sum + each) / 1e6;
}

async function timeToListen(command: string[], socket: string): Promise<{ ms: number }> {
  rmSync(socket, { force: true });
  const start = performance.now();
  await using server = new Server(command);
  await server.listensOn(socket);
  return { ms: performance.now() - start };
}

async function timeToExit(command: string[]): Promise<{ ms: number }> {
  const start = performance.now();
  await output(command);
  return { ms: performance.now() - start };
}

async function startUp(bench: Bench, image: string): Promise<void> {
  const socket = join(bench.folder, 'socket');
  const listen = `require('net').createServer().listen(${JSON.stringify(socket)})`;
  const times = await inTurns(3 * bench.rounds, {
    bareListen: () => timeToListen([process.execPath, '-e', listen], socket),
    listen: () => timeToListen(ours('grpc', image).command(socket), socket),
    bareExit: () => timeToExit([process.execPath, '-e', '']),
    demo: () => timeToExit(belltrap('demo')),
  });
  const rows = [
    { name: 'block --grpc listens', ours: times.listen.ms, bare: times.bareListen.ms, atMost: 2 },
    { name: 'demo finishes', ours: times.demo.ms, bare: times.bareExit.ms, atMost: 6 },
  ].map(({ name, ours: ms, bare, atMost }) => {
    bench.target({ name: `${name}, to bare Node`, value: ms / bare, atMost });
    return { what: name, ms, 'bare Node, ms': bare, ratio: ms / bare };
  });
  bench.table('Start-up', rows);
}

async function footprint(bench: Bench, image: string): Promise<void> {
  using load = new RingLoad();
  await using device = await startBackEnd(bench, ours('grpc', image));
  const { pid } = device;
  await load.attach(device.link, { features: Feature.Flush });
  const atRest = anonymousMiB(pid);
  const read = load.prepare(blockWorkload({ kind: 'read', kib: 4, depth: 32 }), pid);
  await read(bench.runMs);
  const afterSome = anonymousMiB(pid);
  for (let more = 0; more < 9; more++) await read(bench.runMs);
  const afterMany = anonymousMiB(pid);
  const before = cpuMs(pid);
  await sleep(IDLE_MS);
  const idle = ((cpuMs(pid) - before) / IDLE_MS) * 100;
  bench.table('A block process with a driver attached', [
    {
      'MiB at rest': atRest,
      'after a load': afterSome,
      'after ten': afterMany,
      'idle CPU, %': idle,
    },
  ]);
  bench.target({ name: 'anonymous MiB at rest', value: atRest, atMost: 20 });
  bench.target({
    name: 'memory after ten loads, to one',
    value: afterMany / afterSome,
    atMost: 1.05,
  });
  bench.target({ name: 'idle CPU, % of a core', value: idle, atMost: 1 });
}

export async function run(bench: Bench): Promise<void> {
  const image = stampedImage(join(bench.folder, 'disk.img'));
  await startUp(bench, image);
  await footprint(bench, image);
}
