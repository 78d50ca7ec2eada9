import type { TapOffloads } from 'belltrap';
import { Feature, Gso } from './protocol.js';

/** Which offloads to offer. Each is on unless turned off. */
export interface OffloadOptions {
  /** Off turns off the others too, as they build on it. */
  readonly offloadCsum?: boolean;
  readonly offloadTso?: boolean;
  readonly offloadUfo?: boolean;
}

const { GuestChecksum, GuestTso4, GuestTso6, GuestEcn, GuestUfo } = Feature;
const { Checksum, HostTso4, HostTso6, HostEcn, HostUfo } = Feature;

/** The bits that `Control.Offloads` switches. */
export const GUEST_OFFLOADS = GuestChecksum | GuestTso4 | GuestTso6 | GuestEcn | GuestUfo;

export function offloadFeatures(options: OffloadOptions): bigint {
  const { offloadCsum = true, offloadTso = true, offloadUfo = true } = options;
  if (!offloadCsum) return 0n;
  const tso = offloadTso ? GuestTso4 | GuestTso6 | GuestEcn | HostTso4 | HostTso6 | HostEcn : 0n;
  const ufo = offloadUfo ? GuestUfo | HostUfo : 0n;
  return Checksum | GuestChecksum | Feature.ControlOffloads | tso | ufo;
}

function decode(features: bigint, bits: readonly bigint[]): TapOffloads {
  const [checksum, tso4, tso6, ecn, ufo] = bits.map((bit) => (features & bit) !== 0n);
  return { checksum, tso4, tso6, ecn, ufo };
}

/** What the guest can finish in the frames that it receives. */
export function receiveOffloads(features: bigint): TapOffloads {
  return decode(features, [GuestChecksum, GuestTso4, GuestTso6, GuestEcn, GuestUfo]);
}

/** What the guest may leave undone in the frames that it transmits. */
export function transmitOffloads(features: bigint): TapOffloads {
  return decode(features, [Checksum, HostTso4, HostTso6, HostEcn, HostUfo]);
}

/** Whether a header's `gsoType` keeps to these offloads. */
export function allowsSegments(offloads: TapOffloads, gsoType: number): boolean {
  if (gsoType === Gso.None) return true;
  if ((gsoType & Gso.Ecn) !== 0 && !offloads.ecn) return false;
  const kind = gsoType & ~Gso.Ecn;
  const { tso4 = false, tso6 = false, ufo = false } = offloads;
  return (kind === Gso.Tcp4 && tso4) || (kind === Gso.Tcp6 && tso6) || (kind === Gso.Udp && ufo);
}
