// The shared folder beside virtiofsd, on lookups and on reads of what is cached.
import { existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import * as fuse from '../../devices/fs/protocol.js';
import { KiB } from '../../src/base/size.js';
import { chain, type ChainBuilder } from '../../src/testing/chain-builder.js';
import { fsProfile } from '../../src/transport/vhost-user/front-end/profiles.js';
import { VhostUserLink } from '../../src/transport/vhost-user/front-end/vhost-user-link.js';
import { columns } from '../harness/block-comparison.js';
import { IMAGE_BYTES, pin, stampedImage } from '../harness/images.js';
import { belltrap, Server } from '../harness/programs.js';
import {
  LOAD_QUEUE_SIZE,
  type LoadFigures,
  RingLoad,
  type Workload,
} from '../harness/ring-load.js';
import { type Bench, inTurns } from '../harness/suite.js';

const { EntryOut, InHeader, Opcode, OutHeader, TransferIn } = fuse;

const VIRTIOFSD = '/usr/lib/qemu/virtiofsd';
/** Each step costs us, since we resolve the whole path, and costs virtiofsd nothing. */
const FOLDERS = ['project', 'src', 'module'];
/** The load ends each name with a random byte below `/`. */
const NAMES = '/'.charCodeAt(0);
const STEM = 'file-';
const zeroEnded = (name: string): Buffer => Buffer.from(`${name}\0`);

type Prepare = (load: RingLoad, folder: number) => Workload | Promise<Workload>;

/** A request as Linux frames it: a descriptor for each header and each argument. */
function request(opcode: number, node: number, argument: Buffer, room: number): ChainBuilder {
  const length = InHeader.size + argument.length;
  const header = InHeader.encode({ length, opcode, node, uniqueLow: 2 });
  return chain().readable(header, argument).writable(OutHeader.size, room);
}

async function call(
  load: RingLoad,
  opcode: number,
  node: number,
  argument: Buffer,
): Promise<Buffer> {
  const { data } = await load.request(request(opcode, node, argument, EntryOut.size));
  const { error } = OutHeader.read(data);
  if (error !== 0) throw new Error(`FUSE request ${opcode} failed with ${error}`);
  return data.subarray(OutHeader.size);
}

async function lookUp(load: RingLoad, folder: number, name: string): Promise<number> {
  return EntryOut.read(await call(load, Opcode.Lookup, folder, zeroEnded(name))).node;
}

function lookups(depth: number): Prepare {
  const name = Buffer.concat([Buffer.from(STEM), Buffer.alloc(8)]);
  return (_, folder) => ({
    request: request(Opcode.Lookup, folder, name, EntryOut.size),
    depth,
    place: { at: [1, STEM.length], count: NAMES, step: 1 },
    status: [2, OutHeader.offsets.error],
    written: OutHeader.size + EntryOut.size,
  });
}

function reads(kib: number, depth: number): Prepare {
  const size = kib * KiB;
  return async (load, folder) => {
    const node = await lookUp(load, folder, 'image');
    const opened = fuse.OpenOut.read(await call(load, Opcode.Open, node, fuse.OpenIn.encode({})));
    return {
      request: request(Opcode.Read, node, TransferIn.encode({ handle: opened.handle, size }), size),
      depth,
      place: { at: [1, TransferIn.offsets.offset], count: IMAGE_BYTES / size, step: size },
      status: [2, OutHeader.offsets.error],
      data: 3,
      written: OutHeader.size + size,
    };
  };
}

const WORKLOADS: Record<string, Prepare> = {
  'lookup, depth 1': lookups(1),
  'lookup, depth 32': lookups(32),
  '4 KiB read, depth 1': reads(4, 1),
  '4 KiB read, depth 32': reads(4, 32),
  '128 KiB read, depth 8': reads(128, 8),
};

/** One measurement, in a fresh process. */
async function measure(
  { runMs }: Bench,
  command: string[],
  socket: string,
  prepare: Prepare,
): Promise<LoadFigures> {
  rmSync(socket, { force: true });
  using load = new RingLoad();
  await using server = new Server(command);
  // virtiofsd takes one connection in its life, so nothing may try the socket first.
  const profile = fsProfile('bench', 1, LOAD_QUEUE_SIZE);
  await using link = await server.reach(() => VhostUserLink.connect({ socket, profile }));
  await load.attach(link, { queue: 1 });
  const version = fuse.InitIn.encode({ major: fuse.MAJOR, minor: fuse.MIN_MINOR });
  await call(load, Opcode.Init, 0, version);
  let folder = fuse.ROOT_ID;
  for (const name of FOLDERS) folder = await lookUp(load, folder, name);
  return await load.prepare(await prepare(load, folder), server.pid)(runMs);
}

export async function run(bench: Bench): Promise<void> {
  if (!existsSync(VIRTIOFSD) || process.geteuid?.() !== 0) {
    throw new Error(`the fs suite runs ${VIRTIOFSD}: install qemu-system-common, and run as root`);
  }
  const [share, socket] = [join(bench.folder, 'share'), join(bench.folder, 'socket')];
  const folder = join(share, ...FOLDERS);
  mkdirSync(folder, { recursive: true });
  for (let last = 0; last < NAMES; last++) {
    writeFileSync(join(folder, STEM + (last > 0 ? String.fromCharCode(last) : '')), '');
  }
  using pinned = pin(stampedImage(join(folder, 'image')));
  const ours = belltrap('device', 'fs', '--tag=bench', `--path=${share}`, `--vhost-user=${socket}`);
  const peer = (threads: number): string[] => [
    ...[VIRTIOFSD, `--socket-path=${socket}`, `--thread-pool-size=${threads}`],
    ...['--rlimit-nofile=0', '-o', `source=${share},sandbox=chroot`],
  ];

  const rows = [];
  for (const [workload, prepare] of Object.entries(WORKLOADS)) {
    const { belltrap: own, ...settings } = await inTurns(bench.rounds, {
      belltrap: () => measure(bench, ours, socket, prepare),
      'no threads': () => measure(bench, peer(0), socket, prepare),
      '4 threads': () => measure(bench, peer(4), socket, prepare),
    });
    const ranked = Object.entries(settings).sort(([, a], [, b]) => b.perSecond - a.perSecond);
    const [setting, best] = ranked[0]!;
    const value = own.perSecond / best.perSecond;
    rows.push(
      { workload, 'back end': 'vhost-user', ...columns(own), 'to peer': value },
      { workload, 'back end': `virtiofsd (${setting})`, ...columns(best), 'to peer': 1 },
    );
    bench.target({ name: `fs ${workload}, to peer`, value, atLeast: 1 });
  }
  bench.table('Shared folder, in the page cache', rows);
}
