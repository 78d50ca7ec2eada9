import { isIPv6 } from 'node:net';
import { BelltrapError, codeOf, reasonOf, UsageError } from '../../base/errors.js';
import { duplicate, ioctl } from '../../sys/fd.js';
import { addressBytes, prefixLength } from '../../sys/ip-address.js';
import { MAX_NAME_BYTES, NetInterface } from '../../sys/net-interface.js';
import * as tun from '../../sys/tap.js';
import type { DeviceAccess } from '../access.js';
import type { DeviceContext } from '../define-device.js';
import { HostChannel } from './host-channel.js';

/** Of `struct virtio_net_hdr_v1`. */
const HEADER_SIZE = 12;

/** How to find or make a TAP. */
export interface HostTapOptions {
  /** The default is a new `vmtapN`. */
  readonly name?: string;
  /** The default is 1. */
  readonly queues?: number;
  /** The host's address on it, IPv4 or IPv6. */
  readonly ip?: string;
  /** Written like `ip`. The default has 24 bits, or 64 for IPv6. */
  readonly mask?: string;
  /** The host's MAC address on it. */
  readonly mac?: Uint8Array;
  /** Gives a TAP that has to be made its MAC address, if `mac` does not. */
  readonly defaultMac?: (name: string) => Uint8Array;
  readonly mtu?: number;
  /** The context's. With it, the TAP and its settings outlive the device's process. */
  readonly keep?: DeviceContext['keep'];
}

/** What the host may leave undone in the frames that it sends. All others need `checksum`. */
export type TapOffloads = { readonly [Name in keyof typeof tun.TapOffload]?: boolean };

function remedyFor(error: unknown, name: string): string {
  switch (codeOf(error)) {
    case 'EPERM':
    case 'EACCES':
      return `have root prepare it ('ip tuntap add ${name.replace('%d', '0')} mode tap user $USER'), or use user=on`;
    case 'EBUSY':
      return 'stop the process that has it, or name another';
    case 'EINVAL':
      return 'an interface of this name must be a TAP, and multi_queue for several queues';
    default:
      return `check that ${tun.TUN_PATH} works, or use user=on`;
  }
}

/** Checks the options before anything is made, and gives the mask. */
function checkOptions({ name = '', ip, mask }: HostTapOptions): string {
  if (Buffer.byteLength(name) > MAX_NAME_BYTES || /[\s/:]/.test(name)) {
    const rule = `at most ${MAX_NAME_BYTES} bytes, with no space, slash or colon`;
    throw new UsageError(`'${name}' cannot name a TAP: use ${rule}`);
  }
  if (ip === undefined && mask !== undefined) throw new UsageError('a mask needs an ip: give one');
  if (ip === undefined) return '';
  const chosen = mask ?? (isIPv6(ip) ? 'ffff:ffff:ffff:ffff::' : '255.255.255.0');
  prefixLength(chosen);
  if (addressBytes(ip).length === addressBytes(chosen).length) return chosen;
  throw new UsageError(`the mask ${chosen} does not fit ${ip}: use one IP version for both`);
}

function openFirstQueue(name: string, queues: number): number {
  try {
    return tun.openTapQueue(name, queues > 1);
  } catch (error) {
    // A TAP that was made for several queues has to be opened as such, even for one.
    if (queues === 1 && codeOf(error) === 'EINVAL') return tun.openTapQueue(name, true);
    throw error;
  }
}

function configure(link: NetInterface, { mac, mtu, ip }: HostTapOptions, mask: string): void {
  if (mac) link.setMac(mac);
  if (mtu !== undefined) link.setMtu(mtu);
  if (ip !== undefined) link.setAddress(ip, mask);
  link.bringUp();
}

/** A TAP interface. Each read or write of one of its `queues` moves one Ethernet frame. */
export class HostTap implements Disposable {
  /** What a confined device that has a TAP must declare. */
  static readonly access: DeviceAccess = {
    ioctls: [tun.TunRequest.SetOffloads, tun.TunRequest.SetQueue],
  };

  readonly queues: HostChannel[] = [];
  name = '';
  /** As it was when the TAP was opened; unknown if that is in another network namespace. */
  mtu: number | undefined = undefined;
  /** Whether each frame comes after virtio-net's header of 12 bytes. */
  hasHeader = true;

  private constructor() {}

  /** Opens a TAP, making it if need be, and brings it up. One that is made goes when it is closed. */
  static open(options: HostTapOptions = {}): HostTap {
    const { name = 'vmtap%d', queues = 1, keep } = options;
    const mask = checkOptions(options);
    const tap = new HostTap();
    try {
      const existed = new NetInterface(name).exists;
      let opened = 0;
      const openQueue = (): number => {
        opened++;
        return tap.name === '' ? openFirstQueue(name, queues) : tun.openTapQueue(tap.name, true);
      };
      for (let i = 0; i < queues; i++)
        tap.add(keep?.(`tap ${name} ${i}`, openQueue) ?? openQueue());
      const link = new NetInterface(tap.name);
      const mac = options.mac ?? (existed ? undefined : options.defaultMac?.(tap.name));
      // One that was inherited stays as it is.
      if (opened > 0) configure(link, { ...options, mac }, mask);
      tap.mtu = link.mtu;
      return tap;
    } catch (cause) {
      tap[Symbol.dispose]();
      const message = `cannot set up the TAP ${name} (${reasonOf(cause)}): ${remedyFor(cause, name)}`;
      throw new BelltrapError('BAD_TAP', message, { cause });
    }
  }

  /** Uses the queues of a TAP that someone else has opened. The descriptors stay the caller's. */
  static adopt(fds: readonly number[]): HostTap {
    const tap = new HostTap();
    for (const fd of fds) {
      try {
        const { name, flags } = tun.describeTap(fd);
        if ((flags & tun.TapFlag.Tap) === 0) throw new Error('it is a TUN');
        if (tap.name !== '' && name !== tap.name) throw new Error(`the first is of ${tap.name}`);
        tap.add(duplicate(fd));
      } catch (cause) {
        tap[Symbol.dispose]();
        const problem = `descriptor ${fd} cannot be used (${reasonOf(cause)})`;
        throw new BelltrapError('BAD_TAP', `${problem}: pass open queues of one TAP`, { cause });
      }
    }
    tap.mtu = new NetInterface(tap.name).mtu;
    return tap;
  }

  setOffloads(offloads: TapOffloads): void {
    if (!this.hasHeader) return;
    const { checksum, tso4, tso6, ecn } = offloads;
    // The kernel refuses an offload without those that it builds on.
    const usable: TapOffloads = checksum ? { ...offloads, ecn: ecn && (tso4 || tso6) } : {};
    const names = Object.keys(usable) as (keyof TapOffloads)[];
    const bits = names.reduce((all, name) => all | (usable[name] ? tun.TapOffload[name] : 0), 0);
    ioctl(this.queues[0]!.fd, tun.TunRequest.SetOffloads, bits);
  }

  /** Says whether the host may send frames to a queue. Any queue can be written. */
  setReceiving(queue: number, receiving: boolean): void {
    try {
      tun.setQueueAttached(this.queues[queue]!.fd, receiving);
    } catch (error) {
      // It is so already, or is the only one.
      if (codeOf(error) !== 'EINVAL') throw error;
    }
  }

  [Symbol.dispose](): void {
    for (const queue of this.queues) queue[Symbol.dispose]();
  }

  private add(fd: number): void {
    this.queues.push(new HostChannel(fd));
    const { name, flags } = tun.describeTap(fd);
    this.name = name;
    this.hasHeader = (flags & tun.TapFlag.VirtioHeader) !== 0;
    if (this.hasHeader) tun.setHeaderSize(fd, HEADER_SIZE);
  }
}
