// From bell to interrupt, timed inside the embedded guest on this host's KVM.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { packagePath } from '../../src/base/package-root.js';
import { MiB } from '../../src/base/size.js';
import { probeKvm } from '../../src/vmm/kvm/host.js';
import { type BackEnd, ours, peers } from '../harness/block-load.js';
import { belltrap, output, Server } from '../harness/programs.js';
import { type Bench, inTurns } from '../harness/suite.js';

const TRIPS = 20_000;

type Trips = Record<'p50 µs' | 'p99 µs', number>;

async function roundTrips(disk: string): Promise<Trips> {
  const printed = await output(
    belltrap(
      ...['run', '--kernel', packagePath('dist/guest.elf'), '--serial', 'tty', '--console', 'off'],
      ...['--cmdline', `program=round-trips count=${TRIPS}`, '--disk', disk],
    ),
  );
  const micros = (name: string): number =>
    Number(new RegExp(`${name} ns: (\\d+)`).exec(printed)![1]) / 1000;
  return { 'p50 µs': micros('p50'), 'p99 µs': micros('p99') };
}

async function throughVhostUser(backEnd: BackEnd, socket: string): Promise<Trips> {
  await using server = new Server(backEnd.command(socket));
  await server.listensOn(socket);
  return await roundTrips(`vhost_user=on,socket=${socket}`);
}

export async function run(bench: Bench): Promise<void> {
  const { usable, problem } = probeKvm();
  if (!usable) {
    console.log(`\nNo round trips from a guest: ${problem!}.`);
    return;
  }
  const [image, socket] = [join(bench.folder, 'disk.img'), join(bench.folder, 'socket')];
  writeFileSync(image, Buffer.alloc(MiB));
  const settings = Object.entries(peers(image)).map(
    ([setting, peer]) => [`peer (${setting})`, () => throughVhostUser(peer, socket)] as const,
  );
  const trips = await inTurns<string, Trips>(bench.rounds, {
    gRPC: () => roundTrips(`path=${image}`),
    'vhost-user': () => throughVhostUser(ours('vhost-user', image), socket),
    ...Object.fromEntries(settings),
  });
  const rows = Object.entries(trips).map(([name, times]) => ({ 'back end': name, ...times }));
  bench.table('From bell to interrupt, for a cached read by a guest on KVM', rows);
}
