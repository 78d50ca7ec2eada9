// The net device beside a C loop of read or write, on the same TAP in a network namespace of its own.
import { execFileSync } from 'node:child_process';
import { closeSync, readlinkSync, writeSync } from 'node:fs';
import { Feature, Header, HeaderFlag } from '../../devices/net/protocol.js';
import { createMemfd } from '../../src/sys/memfd.js';
import { chain } from '../../src/testing/chain-builder.js';
import { startBackEnd } from '../harness/block-load.js';
import { belltrap, cProgram, output, Server } from '../harness/programs.js';
import { RingLoad } from '../harness/ring-load.js';
import { type Bench, inTurns } from '../harness/suite.js';

const SET_UP = `PATH=$PATH:/usr/sbin:/sbin
  ip tuntap add bench0 mode tap
  ip link set bench0 address 52:54:00:00:00:01 mtu 65520 addrgenmode none up
  ip address add 10.9.0.1/24 dev bench0`;
/** The host forgets its neighbours whenever the TAP is closed. */
const NEIGHBOUR = `PATH=$PATH:/usr/sbin:/sbin
  ip neighbour replace 10.9.0.2 lladdr 52:54:00:00:00:02 dev bench0`;
const [ETHERNET_BYTES, IP_BYTES, UDP_BYTES] = [14, 20, 8];
const HEADERS_BYTES = ETHERNET_BYTES + IP_BYTES + UDP_BYTES;
const QUEUE_SIZE = 256;
const FEATURES = Feature.MergeBuffers | Feature.Checksum | Feature.GuestChecksum;

/** A full frame of plain Ethernet, and one of the size that segmentation offload makes. */
const SHAPES = [
  { frame: 1514, buffer: 1536 },
  { frame: 65_536 - Header.size, buffer: 4096 },
] as const;
type Shape = (typeof SHAPES)[number];
type Direction = 'transmit' | 'receive';

interface Rate {
  readonly perSecond: number;
  /** For each frame. */
  readonly cpuUs: number;
}

/** A datagram from the guest to the host's port 9, after virtio's header. */
function datagram(length: number): Buffer {
  const frame = Buffer.alloc(length, 0xa5);
  const hex = (value: number): string => value.toString(16).padStart(4, '0');
  const ip = [
    '4500',
    hex(length - ETHERNET_BYTES),
    '0000',
    '4000',
    '4011',
    '0a09',
    '0002',
    '0a09',
    '0001',
  ];
  const sum = ip.reduce((total, word) => total + parseInt(word, 16), 0);
  ip.splice(5, 0, hex(0xffff - (sum % 0xffff)));
  const udp = `00090009${hex(length - ETHERNET_BYTES - IP_BYTES)}0000`;
  frame.write(`5254000000015254000000020800${ip.join('')}${udp}`, 'hex');
  const partial = { checksumStart: ETHERNET_BYTES + IP_BYTES, checksumOffset: 6 };
  return Buffer.concat([Header.encode({ flags: HeaderFlag.NeedsChecksum, ...partial }), frame]);
}

/** One TAP, and the contenders that take turns on it. */
class Wire {
  constructor(
    private readonly bench: Bench,
    private readonly enter: readonly string[],
  ) {}

  async device(direction: Direction, shape: Shape): Promise<Rate> {
    const command = (socket: string): string[] => [
      ...this.enter,
      ...belltrap('device', 'net', '--tap=bench0', `--grpc=unix:${socket}`),
    ];
    using load = new RingLoad();
    await using device = await startBackEnd(this.bench, { transport: 'grpc', command });
    const queue = direction === 'transmit' ? 1 : 0;
    await load.attach(device.link, { queue, size: QUEUE_SIZE, features: FEATURES });
    const whole = Header.size + shape.frame;
    const buffers = queue === 1 ? 1 : Math.ceil(whole / shape.buffer);
    const workload =
      queue === 1
        ? {
            request: chain().readable(datagram(shape.frame)),
            depth: Math.min(Math.floor(2 ** 20 / whole), 128),
          }
        : { request: chain().writable(shape.buffer), depth: QUEUE_SIZE, written: whole / buffers };
    await using _flood = this.flood(direction, shape);
    const { perSecond, cpuUs } = await load.prepare(workload, device.pid)(this.bench.runMs);
    const { tx_dropped: lost, tx_malformed: bad } = await device.link.counters();
    if (lost || bad) throw new Error('the device has dropped frames');
    return { perSecond: perSecond / buffers, cpuUs: cpuUs * buffers };
  }

  async bare(direction: Direction, shape: Shape): Promise<Rate> {
    const frame = datagram(shape.frame);
    const fd = createMemfd('frame', frame.length);
    writeSync(fd, frame);
    const call = direction === 'transmit' ? 'tap-write' : 'tap-read';
    const printed = output(this.program(call, frame.length, this.bench.runMs), [fd]);
    closeSync(fd);
    await using _flood = this.flood(direction, shape);
    return JSON.parse(await printed) as Rate;
  }

  program(command: string, bytes: number, ms = 0): string[] {
    return [...this.enter, cProgram('bare-net'), command, `${bytes}`, `${ms}`];
  }

  sh(script: string): void {
    execFileSync(this.enter[0]!, [...this.enter.slice(1), 'sh', '-ec', script]);
  }

  private flood(direction: Direction, { frame }: Shape): Server | undefined {
    if (direction === 'transmit') return undefined;
    this.sh(NEIGHBOUR);
    return new Server(this.program('flood', frame - HEADERS_BYTES));
  }
}

export async function run(bench: Bench): Promise<void> {
  const isRoot = process.getuid?.() === 0;
  const unshare = ['unshare', '--net', ...(isRoot ? [] : ['--map-root-user'])];
  // Its own deadline, since the suite may take longer than one server is given.
  await using holder = new Server([...unshare, 'cat'], {
    stdio: ['pipe', 'ignore', 'inherit'],
    timeout: 900_000,
  });
  await holder.reach(() => {
    const ready = readlinkSync(`/proc/${holder.pid}/exe`).endsWith('cat');
    if (!ready) throw new Error('the namespace is not there yet');
  });
  const user = isRoot ? [] : ['--user', '--preserve-credentials'];
  const wire = new Wire(bench, ['nsenter', `--target=${holder.pid}`, '--net', ...user]);
  wire.sh(SET_UP);
  await using _sink = new Server(wire.program('sink', 0), { timeout: 900_000 });

  const rows = [];
  for (const direction of ['transmit', 'receive'] as const) {
    for (const shape of SHAPES) {
      const { device, bare } = await inTurns(bench.rounds, {
        device: () => wire.device(direction, shape),
        bare: () => wire.bare(direction, shape),
      });
      const [name, value] = [
        `${direction}, ${shape.frame} bytes`,
        device.perSecond / bare.perSecond,
      ];
      const gigabits = (device.perSecond * shape.frame * 8) / 1e9;
      rows.push({
        workload: name,
        'frames/s': device.perSecond,
        'Gbit/s': gigabits,
        'bare loop': bare.perSecond,
        ratio: value,
        'CPU µs': device.cpuUs,
        'bare CPU µs': bare.cpuUs,
      });
      bench.target({ name: `net: ${name}, to a bare loop`, value, atLeast: 0.7 });
    }
  }
  bench.table('net', rows);
}
