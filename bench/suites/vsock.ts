// One vsock stream, beside a bare Unix socket pair. The host's end is the same C loop in both.
import { closeSync } from 'node:fs';
import { join } from 'node:path';
import { settlesWithin } from '../../src/base/deadline.js';
import { HostListener } from '../../src/device/host/host-listener.js';
import type { HostSocket } from '../../src/device/host/host-socket.js';
import { socketPair } from '../../src/sys/unix-socket.js';
import { startBackEnd } from '../harness/block-load.js';
import { belltrap, cProgram, output, Server } from '../harness/programs.js';
import { RingLoad } from '../harness/ring-load.js';
import { type Bench, inTurns } from '../harness/suite.js';

const [GUEST_CID, PORT] = [3, 7];
/** As in bench/c/vsock-load.c. */
const [PACKET_BYTES, QUEUE_SIZE] = [65_536, 256];
const CONNECT_MS = 10_000;

interface Rate {
  /** Each second. */
  readonly bytes: number;
}

function loop(call: 'read' | 'write', ms: number): string[] {
  return [cProgram('bare-net'), call, `${PACKET_BYTES}`, `${ms}`];
}

/** Buffers hold far less than a millisecond's worth, so either end's rate is the stream's. */
async function hostEnd(bench: Bench, call: 'read' | 'write', fd: number): Promise<Rate> {
  return JSON.parse(await output(loop(call, bench.runMs), [fd])) as Rate;
}

async function bare(bench: Bench): Promise<Rate> {
  const fds = socketPair();
  try {
    await using _writer = new Server(loop('write', 0), {
      stdio: ['ignore', 'ignore', 'ignore', fds[0]],
    });
    return await hostEnd(bench, 'read', fds[1]);
  } finally {
    fds.forEach((fd) => closeSync(fd));
  }
}

function startGuest({ fd, queues }: RingLoad, sends: boolean): Server {
  const rings = queues.flatMap(({ rings: { config } }) => [
    config.descriptorTable,
    config.availableRing,
    config.usedRing,
  ]);
  const lines = queues.flatMap(({ bell, interrupt }) => [bell.fd, interrupt.fd]);
  const numbers = [GUEST_CID, PORT, ...rings].map(String);
  return new Server([cProgram('vsock-load'), sends ? 'send' : 'receive', ...numbers], {
    stdio: ['ignore', 'ignore', 'inherit', fd, ...lines],
  });
}

/** If the connection ends, the host's loop fails. */
async function throughDevice(bench: Bench, guestSends: boolean): Promise<Rate> {
  const path = join(bench.folder, 'vsock');
  const command = (socket: string): string[] =>
    belltrap('device', 'vsock', `--cid=${GUEST_CID}`, `--socket=${path}`, `--grpc=unix:${socket}`);
  using listener = new HostListener(`${path}_${PORT}`);
  const accepted = new Promise<HostSocket>((resolve) => void listener.serve(resolve));
  using load = new RingLoad();
  await using device = await startBackEnd(bench, { transport: 'grpc', command });
  await load.attach(device.link, { queue: 1, size: QUEUE_SIZE });
  await using _guest = startGuest(load, guestSends);
  if (!(await settlesWithin(accepted, CONNECT_MS))) throw new Error('the guest did not connect');
  using socket = await accepted;
  return await hostEnd(bench, guestSends ? 'read' : 'write', socket.fd);
}

export async function run(bench: Bench): Promise<void> {
  const { pair, ...directions } = await inTurns(bench.rounds, {
    'guest to host': () => throughDevice(bench, true),
    'host to guest': () => throughDevice(bench, false),
    pair: () => bare(bench),
  });
  const rows = Object.entries(directions).map(([direction, { bytes }]) => {
    const value = bytes / pair.bytes;
    bench.target({ name: `vsock: ${direction}, to a socket pair`, value, atLeast: 0.5 });
    return { direction, 'MB/s': bytes / 1e6, 'socket pair': pair.bytes / 1e6, ratio: value };
  });
  bench.table('vsock', rows);
}
