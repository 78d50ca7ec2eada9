import { type DecodedRequest, field, type TraceDecoder, type TracedRequest } from 'belltrap';
import type { Card } from './card.js';
import { formatMac } from './mac.js';
import {
  Ack,
  Control,
  ControlHeader,
  Gso,
  Header,
  MAC_BYTES,
  MAX_FRAME,
  MIN_FRAME,
} from './protocol.js';

const ETHERTYPES: Readonly<Record<number, string>> = {
  0x0800: 'IPv4',
  0x0806: 'ARP',
  0x8100: 'VLAN',
  0x86dd: 'IPv6',
};

/** The count of buffers is read back from guest memory, so it needs a bound. */
const MAX_PARTS = 256;

function describeFrame(
  verb: string,
  packet: Buffer,
  headerSize: number,
): DecodedRequest | undefined {
  const frame = packet.subarray(headerSize);
  if (frame.length < MIN_FRAME) return undefined;
  const { gsoType, gsoSize } = Header.read(packet);
  const [to, from] = [0, MAC_BYTES].map((at) => formatMac(frame.subarray(at, at + MAC_BYTES)));
  const type = frame.readUInt16BE(2 * MAC_BYTES);
  const kind = ETHERTYPES[type] ?? `0x${type.toString(16)}`;
  const segments = gsoType === Gso.None ? '' : ` in segments of ${gsoSize}`;
  return { what: `${verb} ${kind} ${from!} > ${to!}, ${frame.length} bytes${segments}`, frame };
}

function describeCommand({ readable, writable }: TracedRequest): DecodedRequest {
  const { group, command } = readable.read(ControlHeader);
  const name = Object.entries(Control).find(([, value]) => value === group)?.[0] ?? `${group}`;
  const result = writable.read(field.u8) === Ack.Ok ? 'ok' : 'refused';
  return { what: `control ${name.toLowerCase()} ${command}`, result };
}

/** Gives lines such as `send ARP 52:54:00:12:34:56 > ff:ff:ff:ff:ff:ff, 42 bytes`, and the frames. */
export function traceDecoder(card: Card): TraceDecoder {
  // A frame's buffers are returned one after another, with none of another queue's between them.
  let parts: Buffer[] = [];
  return (request) => {
    const { queue, readable, writable, written } = request;
    const { headerSize, merges, pairs } = card;
    if (queue === 2 * pairs) return describeCommand(request);
    if (queue % 2 === 1) {
      return describeFrame('send', readable.slice(0, headerSize + MAX_FRAME), headerSize);
    }
    if (written === 0) return undefined;
    parts.push(writable.slice(0, written));
    const buffers = merges ? Math.min(Header.read(parts[0]!).buffers, MAX_PARTS) : 1;
    if (parts.length < buffers)
      return { what: 'receive part of a frame', result: `${written} bytes` };
    const packet = Buffer.concat(parts);
    parts = [];
    return describeFrame('receive', packet, headerSize);
  };
}
