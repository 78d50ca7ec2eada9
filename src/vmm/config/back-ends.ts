// The devices of a config that someone else's vhost-user back end serves.
import { UsageError } from '../../base/errors.js';
import * as profiles from '../../transport/vhost-user/front-end/profiles.js';
import type { VhostUserTarget } from '../../transport/vhost-user/front-end/vhost-user-link.js';
import { macOf } from './net-devices.js';
import type { VmConfig } from './schema.js';

type Entry<List extends keyof VmConfig> = Extract<VmConfig[List], unknown[]>[number];

function socketOf(flag: string, socket: string | undefined): string {
  if (socket !== undefined) return socket;
  throw new UsageError(`--${flag} vhost_user=on needs its back end: give socket=PATH`);
}

export function diskBackEnd(disk: Entry<'disks'>): VhostUserTarget {
  const socket = socketOf('disk', disk.vhost_socket);
  // Neither could be kept to from here, and a disk that only seems read-only would lose data.
  if (disk.path !== undefined || disk.readonly) {
    throw new UsageError("with vhost_user=on, path= and readonly= are the back end's: remove them");
  }
  return { socket, profile: profiles.blockProfile(disk.num_queues, disk.queue_size) };
}

export function netBackEnd(net: Entry<'net'>): VhostUserTarget {
  if (net.num_queues !== 2) {
    throw new UsageError('--net vhost_user=on has one pair of queues: leave num_queues at 2');
  }
  return {
    socket: socketOf('net', net.vhost_socket),
    mode: net.vhost_mode === 'Server' ? 'server' : 'client',
    profile: profiles.netProfile({
      mac: Buffer.from(macOf(net).replaceAll(':', ''), 'hex'),
      mtu: net.mtu,
      queueSize: net.queue_size,
      offloads: { checksum: net.offload_csum, tso: net.offload_tso, ufo: net.offload_ufo },
    }),
  };
}

export function fsBackEnd(fs: Entry<'fs'>, socket: string): VhostUserTarget {
  return { socket, profile: profiles.fsProfile(fs.tag, fs.num_queues, fs.queue_size) };
}

export function genericBackEnd(device: Entry<'generic_vhost_user'>): VhostUserTarget {
  const { socket, device_type: type, queue_sizes: sizes, config_size: configSize } = device;
  return { socket, profile: profiles.genericProfile(type, sizes, configSize) };
}
