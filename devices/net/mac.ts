import { createHash } from 'node:crypto';
import { UsageError } from 'belltrap';
import { MAC_BYTES } from './protocol.js';

const [MULTICAST, LOCAL] = [1, 2];

export function isMulticast(mac: Uint8Array): boolean {
  return (mac[0]! & MULTICAST) !== 0;
}

/** Reads one interface's address, written like `52:54:00:12:34:56`. */
export function parseMac(text: string): Buffer {
  if (!/^[\da-f]{2}([:-][\da-f]{2}){5}$/i.test(text)) {
    throw new UsageError(`'${text}' is no MAC address: write it like 52:54:00:12:34:56`);
  }
  const mac = Buffer.from(text.replace(/[:-]/g, ''), 'hex');
  if (!isMulticast(mac) && mac.some((byte) => byte !== 0)) return mac;
  throw new UsageError(
    `no interface can have ${text}: its first byte must be even, and not all zero`,
  );
}

export function formatMac(mac: Uint8Array): string {
  return Array.from(mac, (byte) => byte.toString(16).padStart(2, '0')).join(':');
}

/** A locally administered address, the same for the same seed. */
export function macFrom(seed: string | Uint8Array): Buffer {
  const mac = createHash('sha256').update(seed).digest().subarray(0, MAC_BYTES);
  mac[0] = (mac[0]! & ~MULTICAST) | LOCAL;
  return mac;
}
