// How the network cards of a config are served.
import { randomBytes } from 'node:crypto';
import { UsageError } from '../../base/errors.js';
import type { VmConfig } from './schema.js';

type Net = NonNullable<VmConfig['net']>[number];

/** The keys that choose a far side. Those of one row go together. */
const FAR_SIDES = [
  ['tap', 'ip', 'mask', 'host_mac'],
  ['fds'],
  ['stream'],
  ['user'],
  ['vhost_user'],
] as const;

/** A card with no MAC address is given one, in the config too, so that it keeps it. */
export function macOf(net: Net): string {
  // 2e is unicast and locally administered.
  return (net.mac ??= `2e${randomBytes(5).toString('hex').replace(/../g, ':$&')}`);
}

export function checkNet(net: Net, index: number): void {
  const chosen = FAR_SIDES.flatMap((keys) => keys.filter((key) => net[key]).slice(0, 1));
  if (chosen.length > 1) {
    throw new UsageError(`net.${index} has both ${chosen.join(' and ')}: keep one`);
  }
  if (net.vhost_socket !== undefined && !net.vhost_user) {
    throw new UsageError(`net.${index} has a socket: add vhost_user=on, or name it with stream=`);
  }
  if (net.num_queues % 2 !== 0) {
    throw new UsageError(`net.${index}.num_queues counts both of each pair: give an even number`);
  }
}

/** The options of the built-in device. */
export function netOptions(net: Net): Record<string, unknown> {
  const { tap, ip, mask, fds: fd, stream, user, mtu } = net;
  return {
    ...{ tap, ip, mask, hostMac: net.host_mac, fd, stream, user, mac: macOf(net), mtu },
    ...{ numQueues: net.num_queues, queueSize: net.queue_size },
    ...{ offloadCsum: net.offload_csum, offloadTso: net.offload_tso, offloadUfo: net.offload_ufo },
  };
}
