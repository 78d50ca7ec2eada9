import { hostname } from 'node:os';
import { defineDevice, type DeviceContext, HostTap, option, UsageError } from 'belltrap';
import type { NetBackend } from './backend.js';
import { formatMac, macFrom, parseMac } from './mac.js';
import { DEFAULT_QUEUE_SIZE, netDevice, pairsOf } from './net-device.js';
import { MAX_MTU, MIN_MTU } from './protocol.js';
import { streamBackend } from './stream-backend.js';
import { tapBackend } from './tap-backend.js';
import { userBackend } from './user-backend.js';

export type { NetBackend, NetPort } from './backend.js';
export { frameBackend, type FrameHandler } from './frame-backend.js';
export { netDevice, type NetOptions } from './net-device.js';
export { streamBackend } from './stream-backend.js';
export { tapBackend } from './tap-backend.js';
export { userBackend, type UserOptions } from './user-backend.js';

const toMac = (value: unknown): string => formatMac(parseMac(String(value)));

function toDescriptors(value: unknown): number[] {
  const list = /^\[?(\d+(?:,\d+)*)\]?$/.exec(String(value))?.[1];
  if (list) return list.split(',').map(Number);
  throw new UsageError(`'${String(value)}' is no list of descriptors: write it like [3,4]`);
}

const optional = true;
const options = {
  tap: option.text({ description: 'the TAP to use or make; by default a new vmtapN', optional }),
  ip: option.text({ description: "the host's address on the TAP", optional }),
  mask: option.text({ description: 'its network mask; by default 255.255.255.0', optional }),
  hostMac: option.custom('MAC', toMac, { description: "the TAP's MAC address", optional }),
  fd: option.custom('[N,...]', toDescriptors, {
    description: 'an open TAP: a descriptor for each queue pair',
    optional,
  }),
  stream: option.path({ description: 'a socket that speaks length-prefixed frames', optional }),
  user: option.flag({ description: 'start passt, for networking without root' }),
  mac: option.custom('MAC', toMac, { description: "the guest's MAC address", optional }),
  mtu: option.integer({ description: 'the largest packet', min: MIN_MTU, max: MAX_MTU, optional }),
  numQueues: option.integer({
    description: 'receive and transmit queues together',
    min: 2,
    max: 254,
    default: 2,
  }),
  queueSize: option.queueSize({
    description: 'slots in each queue',
    min: 4,
    default: DEFAULT_QUEUE_SIZE,
  }),
  offloadCsum: option.flag({ description: 'offer checksum offloads', default: true }),
  offloadTso: option.flag({ description: 'offer TCP segmentation offloads', default: true }),
  offloadUfo: option.flag({ description: 'offer UDP fragmentation offloads', default: true }),
};

type Options = { [Name in keyof typeof options]: ReturnType<(typeof options)[Name]['parse']> };

function checkOneFarSide({ tap, ip, mask, hostMac, fd, stream, user }: Options): void {
  const named = (values: object): string[] =>
    Object.entries(values).flatMap(([name, value]) => (value ? name : []));
  const ofTap = named({ tap, ip, mask, 'host-mac': hostMac }).slice(0, 1);
  const sides = [...ofTap, ...named({ fd, stream, user })];
  if (sides.length > 1) throw new UsageError(`${sides.join(' and ')} do not go together: keep one`);
}

async function openFarSide(given: Options, context: DeviceContext): Promise<NetBackend> {
  const { log, keep } = context;
  const { tap: name, ip, mask, hostMac, fd, stream, user, mac, mtu } = given;
  const queues = pairsOf(given.numQueues);
  checkOneFarSide(given);
  if (user) return userBackend({ mtu, log });
  if (stream !== undefined) return streamBackend(stream, context);
  if (fd && fd.length !== queues) {
    const remedy = `give num_queues=${2 * fd.length}, or ${queues} descriptors`;
    throw new UsageError(`each queue pair takes one descriptor: ${remedy}`);
  }
  if (fd) return tapBackend(HostTap.adopt(fd), log);
  // A TAP that is made again, after a snapshot or with no supervisor, must have the address that the guest remembers.
  const defaultMac = (made: string): Buffer => macFrom(`${hostname()} ${made} ${mac ?? ''}`);
  const own = hostMac === undefined ? undefined : parseMac(hostMac);
  return tapBackend(HostTap.open({ name, queues, ip, mask, mtu, mac: own, defaultMac, keep }), log);
}

export default defineDevice(
  { description: 'A network card', options, example: '--tap vm0 --ip 192.168.249.1' },
  async (given, context) =>
    netDevice(await openFarSide(given, context), { ...given, checkpoint: context.checkpoint }),
);
