import type { ReadableChain } from 'belltrap';
import { BUFFER_SIZE } from './credit.js';
import { Header, HOST_CID, type Packet, TYPE_STREAM } from './protocol.js';

/** The two ends of a connection. */
export interface Address {
  readonly guestCid: number;
  readonly guestPort: number;
  readonly hostPort: number;
}

export function keyOf({ guestPort, hostPort }: Omit<Address, 'guestCid'>): string {
  return `${guestPort} ${hostPort}`;
}

export function addressOf(packet: Packet): Address {
  const { sourceCid: guestCid, sourcePort: guestPort, destinationPort: hostPort } = packet;
  return { guestCid, guestPort, hostPort };
}

/** A header for the guest, with no payload and no flags. */
export function packetTo({ guestCid, guestPort, hostPort }: Address, op: number): Packet {
  return {
    sourceCid: HOST_CID,
    sourceCidHigh: 0,
    destinationCid: guestCid,
    destinationCidHigh: 0,
    sourcePort: hostPort,
    destinationPort: guestPort,
    length: 0,
    type: TYPE_STREAM,
    op,
    flags: 0,
    bufferSize: BUFFER_SIZE,
    forwarded: 0,
  };
}

/** The header of a packet that is truly from this guest. Any other cannot even be answered. */
export function readHeader(chain: ReadableChain, guestCid: number): Packet | undefined {
  if (chain.remainingBytes < Header.size) return undefined;
  const packet = chain.readValue(Header);
  const reserved = packet.sourceCidHigh | packet.destinationCidHigh;
  return packet.sourceCid === guestCid && reserved === 0 ? packet : undefined;
}
