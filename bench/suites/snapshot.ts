// Snapshots, restores and migrations of the embedded guest, whose memory an initramfs fills.
import { randomBytes } from 'node:crypto';
import { rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { RestClient } from '../../src/api/rest/rest-client.js';
import { packagePath } from '../../src/base/package-root.js';
import { GiB, MiB } from '../../src/base/size.js';
import type { VmmEvent } from '../../src/vmm/control/events.js';
import { probeKvm } from '../../src/vmm/kvm/host.js';
import { belltrap, output, Server } from '../harness/programs.js';
import { type Bench, inTurns } from '../harness/suite.js';

const IN_USE = 256 * MiB;

/** A monitor in a process of its own. */
class Monitor implements AsyncDisposable {
  readonly api: RestClient;
  private readonly server: Server;

  constructor(private readonly socket: string) {
    this.server = new Server(belltrap('run', '--api-socket', socket));
    this.api = new RestClient(socket);
  }

  async started(): Promise<this> {
    await this.server.listensOn(this.socket);
    return this;
  }

  async boot(folder: string, size: number): Promise<void> {
    const [kernel, initramfs] = [packagePath('dist/guest.elf'), join(folder, 'filling')];
    await this.api.call('vm.create', {
      ...{ payload: { kernel, initramfs, cmdline: 'program=churn' }, memory: { size } },
      ...{ disks: [{ path: join(folder, 'disk') }], console: { mode: 'Null' } },
    });
    await this.api.call('vm.boot');
  }

  /** Resolves once it is listening. `event` is then the next one whose name matches. */
  async await(name: RegExp): Promise<{ event: Promise<VmmEvent> }> {
    let found: (event: VmmEvent) => void;
    const event = new Promise<VmmEvent>((resolve) => (found = resolve));
    await this.api.watch((each) => name.test(each.event) && found(each));
    return { event };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    // Its devices must have let go of the disk before the next monitor starts.
    await this.api.call('vm.delete').catch(() => undefined);
    this.api[Symbol.dispose]();
    await this.server[Symbol.asyncDispose]();
  }
}

async function timed(work: () => Promise<unknown>): Promise<{ ms: number }> {
  const began = performance.now();
  await work();
  return { ms: performance.now() - began };
}

async function snapshot(folder: string, size: number): Promise<{ ms: number; MiB: number }> {
  const saved = join(folder, 'saved');
  rmSync(saved, { recursive: true, force: true });
  await using monitor = await new Monitor(join(folder, 'a')).started();
  await monitor.boot(folder, size);
  await monitor.api.call('vm.pause');
  const { ms } = await timed(() =>
    monitor.api.call('vm.snapshot', { destination_url: `file://${saved}` }),
  );
  return { ms, MiB: statSync(join(saved, 'snapshot')).size / MiB };
}

/** From the start of the monitor's process until the guest runs. */
async function restore(folder: string): Promise<{ ms: number }> {
  const began = performance.now();
  await using monitor = await new Monitor(join(folder, 'a')).started();
  await monitor.api.call('vm.restore', { source_url: `file://${folder}/saved`, resume: true });
  return { ms: performance.now() - began };
}

async function copy(folder: string): Promise<{ ms: number }> {
  const [from, to] = [join(folder, 'saved'), join(folder, 'copy')];
  const time = await timed(() => output(['cp', '-r', '--reflink=never', from, to]));
  rmSync(to, { recursive: true });
  return time;
}

async function migrate(
  folder: string,
  local: boolean,
): Promise<Record<'downtime ms' | 'ms' | 'MiB', number>> {
  await using source = await new Monitor(join(folder, 'a')).started();
  await using destination = await new Monitor(join(folder, 'b')).started();
  await source.boot(folder, GiB);
  const url = `unix:${folder}/move`;
  const ready = await destination.await(/^migration-receive-ready$/);
  const over = await source.await(/^migration-(finished|failed)$/);
  const received = destination.api.call('vm.receive-migration', { receiver_url: url });
  await ready.event;
  const { ms } = await timed(() =>
    Promise.all([received, source.api.call('vm.send-migration', { destination_url: url, local })]),
  );
  const { properties } = await over.event;
  return {
    'downtime ms': Number(properties?.downtime_ms),
    ms,
    MiB: Number(properties?.bytes) / MiB,
  };
}

const rowsOf = (title: string, all: Record<string, object>): Record<string, string | number>[] =>
  Object.entries(all).map(([name, figures]) => ({ [title]: name, ...figures }));

export async function run(bench: Bench): Promise<void> {
  const { usable, problem } = probeKvm();
  if (!usable) {
    console.log(`\nNo snapshots or migrations: ${problem!}.`);
    return;
  }
  const { folder, rounds } = bench;
  writeFileSync(join(folder, 'filling'), Buffer.alloc(IN_USE, randomBytes(MiB)));
  writeFileSync(join(folder, 'disk'), Buffer.alloc(MiB));

  const saves = await inTurns(rounds, {
    '10 GiB': () => snapshot(folder, 10 * GiB),
    '1 GiB': () => snapshot(folder, GiB),
  });
  bench.table('A snapshot of a guest that uses 256 MiB', rowsOf('memory', saves));
  for (const [name, figure, atMost] of [
    ['time', 'ms', 1.5],
    ['size', 'MiB', 1.05],
  ] as const) {
    const value = saves['10 GiB'][figure] / saves['1 GiB'][figure];
    bench.target({ name: `snapshot ${name}, 10 GiB configured to 1 GiB`, value, atMost });
  }

  const starts = await inTurns(rounds, {
    copy: () => copy(folder),
    demo: () => timed(() => output(belltrap('demo'))),
    restore: () => restore(folder),
  });
  bench.table('Restoring it in a new monitor', rowsOf('what', starts));
  const value = starts.restore.ms / (starts.copy.ms + starts.demo.ms);
  bench.target({ name: 'restore, to a copy of its files and a demo', value, atMost: 1.5 });

  const moves = await inTurns(rounds, {
    'pre-copy': () => migrate(folder, false),
    'local=on': () => migrate(folder, true),
  });
  bench.table('Migrating it over a Unix socket, while a device writes', rowsOf('how', moves));
  for (const [how, atMost] of [
    ['pre-copy', 300],
    ['local=on', 100],
  ] as const) {
    bench.target({ name: `downtime in ms, ${how}`, value: moves[how]['downtime ms'], atMost });
  }
}
