// Block back ends, and the load that they are compared under.
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { Feature, RequestHeader, RequestType, SECTOR_SIZE } from '../../devices/block/protocol.js';
import { KiB } from '../../src/base/size.js';
import { chain } from '../../src/testing/chain-builder.js';
import type { DeviceLink } from '../../src/transport/device-link.js';
import { GrpcLink } from '../../src/transport/grpc/grpc-link.js';
import { blockProfile } from '../../src/transport/vhost-user/front-end/profiles.js';
import { VhostUserLink } from '../../src/transport/vhost-user/front-end/vhost-user-link.js';
import { IMAGE_BYTES } from './images.js';
import { belltrap, cProgram, output, Server } from './programs.js';
import { LOAD_QUEUE_SIZE, type LoadFigures, RingLoad, type Workload } from './ring-load.js';
import type { Bench } from './suite.js';

export interface BlockShape {
  readonly kind: 'read' | 'write';
  readonly kib: number;
  readonly depth: number;
}

/** A command that serves a disk on a socket. */
export interface BackEnd {
  readonly transport: 'vhost-user' | 'grpc';
  command(socket: string): string[];
}

export function describeShape({ kind, kib, depth }: BlockShape): string {
  return `${kib} KiB ${kind}, depth ${depth}`;
}

/** Our block device, with default options but for `flags`. */
export function ours(transport: BackEnd['transport'], image: string, ...flags: string[]): BackEnd {
  // Under vhost-user the front end chooses the ring's size; under gRPC the device limits it.
  const listen = (socket: string): string[] =>
    transport === 'grpc'
      ? [`--grpc=unix:${socket}`, `--queue-size=${LOAD_QUEUE_SIZE}`]
      : [`--vhost-user=${socket}`];
  return {
    transport,
    command: (socket) => belltrap('device', 'block', '--path', image, ...flags, ...listen(socket)),
  };
}

/** qemu-storage-daemon in each setting that can be its best. */
export function peers(
  image: string,
  { direct = false, format = '' } = {},
): Record<string, BackEnd> {
  const peer = (aio: string, thread: boolean): BackEnd => ({
    transport: 'vhost-user',
    command: (socket) => [
      ...['qemu-storage-daemon', '--object', 'iothread,id=io,poll-max-ns=200000', '--blockdev'],
      `driver=file,node-name=file,filename=${image},aio=${aio},cache.direct=${direct ? 'on' : 'off'}`,
      ...(format ? ['--blockdev', `driver=${format},node-name=${format},file=file`] : []),
      '--export',
      `type=vhost-user-blk,id=disk,node-name=${format || 'file'},writable=on,addr.type=unix,` +
        `addr.path=${socket}${thread ? ',iothread=io' : ''}`,
    ],
  });
  const other = direct ? 'native' : 'threads';
  return {
    io_uring: peer('io_uring', false),
    'io_uring, iothread': peer('io_uring', true),
    [`${other}, iothread`]: peer(other, true),
  };
}

/** Random requests over a stamped image. */
export function blockWorkload({ kind, kib, depth }: BlockShape): Workload {
  const length = kib * KiB;
  const header = RequestHeader.encode({ type: kind === 'read' ? RequestType.In : RequestType.Out });
  const request = chain().readable(header);
  if (kind === 'read') request.writable(length, 1);
  else request.readable(Buffer.alloc(length, 0xa5)).writable(1);
  const at = [0, RequestHeader.offsets.sector] as const;
  const place = { at, count: IMAGE_BYTES / length, step: length / SECTOR_SIZE };
  return { request, depth, place, data: 1, status: [2, 0] };
}

/** Starts a back end, and gives a link to it that also stops it. */
export async function startBackEnd(
  { folder }: Bench,
  backEnd: BackEnd,
): Promise<{ link: DeviceLink; pid: number } & AsyncDisposable> {
  const socket = join(folder, 'socket');
  rmSync(socket, { force: true });
  const server = new Server(backEnd.command(socket));
  const stop = (): Promise<void> => server[Symbol.asyncDispose]();
  try {
    await server.listensOn(socket);
    const link = await (backEnd.transport === 'grpc'
      ? GrpcLink.connect(socket)
      : VhostUserLink.connect({ socket, profile: blockProfile(1, LOAD_QUEUE_SIZE) }));
    const close = (): Promise<void> => link[Symbol.asyncDispose]().finally(stop);
    return { link, pid: server.pid, [Symbol.asyncDispose]: close };
  } catch (error) {
    await stop();
    throw error;
  }
}

/** One measurement, in a fresh process. */
export async function measure(
  bench: Bench,
  backEnd: BackEnd,
  shape: BlockShape,
): Promise<LoadFigures> {
  using load = new RingLoad();
  await using device = await startBackEnd(bench, backEnd);
  await load.attach(device.link, { features: Feature.Flush });
  return await load.prepare(blockWorkload(shape), device.pid)(bench.runMs);
}

/** Calls a second of `pread` or `pwrite` alone. */
export async function bareRate(
  { runMs }: Bench,
  image: string,
  { kind, kib }: BlockShape,
): Promise<number> {
  return Number(await output([cProgram('bare-io'), kind, image, String(kib * KiB), String(runMs)]));
}

/** Round trips a second with a C back end that does nothing: the limit at depth 1. */
export async function wakeRate({ runMs }: Bench): Promise<number> {
  return Number(await output([cProgram('bare-wake'), String(runMs)]));
}
