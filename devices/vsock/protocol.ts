// The socket device's layouts and numbers (virtio 1.2, section 5.10).
import { field, struct } from 'belltrap';

const { u16, u32, i32, u53 } = field;

export const Feature = { Stream: 1n << 0n } as const;
export const Queue = { Receive: 0, Transmit: 1, Event: 2 } as const;
export const Config = struct({ guestCid: u53 });

export const HOST_CID = 2;
/** Those below are reserved, and so is the one above. */
export const [MIN_CID, MAX_CID] = [3, 2 ** 32 - 2];
export const MAX_PORT = 2 ** 32 - 1;

/** Comes before every packet. The upper half of each CID is reserved. */
export const Header = struct({
  sourceCid: u32,
  sourceCidHigh: u32,
  destinationCid: u32,
  destinationCidHigh: u32,
  sourcePort: u32,
  destinationPort: u32,
  length: u32,
  type: u16,
  op: u16,
  flags: u32,
  bufferSize: u32,
  /** It runs free modulo 2^32. Read as signed, it stays one of V8's small integers. */
  forwarded: i32,
});
export type Packet = ReturnType<typeof Header.read>;

export const TYPE_STREAM = 1;
export const Op = {
  Request: 1,
  Response: 2,
  Reset: 3,
  Shutdown: 4,
  Data: 5,
  CreditUpdate: 6,
  CreditRequest: 7,
} as const;
export const Shutdown = { Receive: 1, Send: 2, Both: 3 } as const;

export const Event = struct({ id: u32 });
export const TRANSPORT_RESET = 0;
