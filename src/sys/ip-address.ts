import { isIPv4, isIPv6 } from 'node:net';
import { UsageError } from '../base/errors.js';

/** An IPv4 or IPv6 address, as its 4 or 16 bytes. */
export function addressBytes(text: string): Buffer {
  if (isIPv4(text)) return Buffer.from(text.split('.').map(Number));
  if (!isIPv6(text) || text.includes('%')) {
    throw new UsageError(`'${text}' is no IP address: write it like 192.168.249.1`);
  }
  // The URL parser leaves only hexadecimal groups, with at most one gap.
  const [head = '', tail = ''] = new URL(`http://[${text}]`).hostname
    .slice(1, -1)
    .split('::')
    .map((groups) => groups.replace(/(\w+):?/g, (_, group: string) => group.padStart(4, '0')));
  return Buffer.from(head + tail.padStart(32 - head.length, '0'), 'hex');
}

/** How many leading bits a network mask has. */
export function prefixLength(mask: string): number {
  const bits = [...addressBytes(mask)].map((byte) => byte.toString(2).padStart(8, '0')).join('');
  const ones = /^(1*)0*$/.exec(bits)?.[1];
  if (ones !== undefined) return ones.length;
  throw new UsageError(`'${mask}' is no network mask: write it like 255.255.255.0`);
}
