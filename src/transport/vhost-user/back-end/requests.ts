// Turns a front end's messages into checked values.
import type { Fields, Struct, StructValue } from '../../../base/struct.js';
import { malformed, type Message } from '../message-socket.js';
import * as wire from '../protocol.js';

/** What the protocol says of one request. */
interface Rule<Body> {
  readonly parse: (payload: Uint8Array, fds: readonly number[]) => Body;
  /** Must have been negotiated. */
  readonly needs?: wire.ProtocolFeatureName;
  /** Its reply has a body, so an error cannot take the place of an acknowledgement. */
  readonly answered?: boolean;
}

function expect(what: 'bytes' | 'descriptors', found: number, wanted: number): void {
  if (found !== wanted) throw malformed(`it has ${found} ${what}, and takes ${wanted}`);
}

function plain<F extends Fields>(layout: Struct<F>): Rule<StructValue<F>>['parse'] {
  return (payload, fds) => {
    expect('bytes', payload.length, layout.size);
    expect('descriptors', fds.length, 0);
    return layout.read(payload);
  };
}

function withFd<F extends Fields>(
  layout: Struct<F>,
): Rule<StructValue<F> & { fd: number }>['parse'] {
  return (payload, fds) => {
    expect('descriptors', fds.length, 1);
    return { ...plain(layout)(payload, []), fd: fds[0]! };
  };
}

function ringFile(payload: Uint8Array, fds: readonly number[]): { index: number; fd?: number } {
  const word = Number(plain(wire.Word)(payload, []).value & 0x1ffn);
  expect('descriptors', fds.length, word & wire.NO_FD ? 0 : 1);
  return { index: word & ~wire.NO_FD, fd: fds[0] };
}

export type UserRegion = StructValue<typeof wire.Region.fields>;

function regionTable(payload: Uint8Array, fds: readonly number[]): (UserRegion & { fd: number })[] {
  const { count } = wire.RegionTable.read(payload);
  const end = (regions: number): number => wire.RegionTable.size + regions * wire.Region.size;
  // Some front ends send the whole array, however much of it is in use.
  if (count > wire.MAX_TABLE_REGIONS || payload.length !== end(wire.MAX_TABLE_REGIONS)) {
    expect('bytes', payload.length, end(count));
  }
  expect('descriptors', fds.length, count);
  return fds.map((fd, i) => ({ ...wire.Region.read(payload, end(i)), fd }));
}

function configAccess(
  payload: Uint8Array,
  fds: readonly number[],
): { offset: number; flags: number; data: Uint8Array } {
  const { offset, size, flags } = wire.ConfigAccess.read(payload);
  expect('bytes', payload.length, wire.ConfigAccess.size + size);
  expect('descriptors', fds.length, 0);
  return { offset, flags, data: payload.subarray(wire.ConfigAccess.size) };
}

export const RULES = {
  GET_FEATURES: { parse: plain(wire.Empty), answered: true },
  SET_FEATURES: { parse: plain(wire.Word) },
  SET_OWNER: { parse: plain(wire.Empty) },
  RESET_OWNER: { parse: plain(wire.Empty) },
  SET_MEM_TABLE: { parse: regionTable },
  SET_LOG_BASE: { parse: withFd(wire.LogArea), needs: 'LOG_SHMFD', answered: true },
  SET_LOG_FD: { parse: withFd(wire.Empty) },
  SET_VRING_NUM: { parse: plain(wire.RingState) },
  SET_VRING_ADDR: { parse: plain(wire.RingAddresses) },
  SET_VRING_BASE: { parse: plain(wire.RingState) },
  GET_VRING_BASE: { parse: plain(wire.RingState), answered: true },
  SET_VRING_KICK: { parse: ringFile },
  SET_VRING_CALL: { parse: ringFile },
  SET_VRING_ERR: { parse: ringFile },
  GET_PROTOCOL_FEATURES: { parse: plain(wire.Empty), answered: true },
  SET_PROTOCOL_FEATURES: { parse: plain(wire.Word) },
  GET_QUEUE_NUM: { parse: plain(wire.Empty), answered: true },
  SET_VRING_ENABLE: { parse: plain(wire.RingState) },
  SET_BACKEND_REQ_FD: { parse: withFd(wire.Empty), needs: 'BACKEND_REQ' },
  GET_CONFIG: { parse: configAccess, needs: 'CONFIG', answered: true },
  SET_CONFIG: { parse: configAccess, needs: 'CONFIG' },
  GET_INFLIGHT_FD: { parse: plain(wire.InflightArea), needs: 'INFLIGHT_SHMFD', answered: true },
  SET_INFLIGHT_FD: { parse: withFd(wire.InflightArea), needs: 'INFLIGHT_SHMFD' },
  RESET_DEVICE: { parse: plain(wire.Empty), needs: 'RESET_DEVICE' },
  GET_MAX_MEM_SLOTS: { parse: plain(wire.Empty), needs: 'CONFIGURE_MEM_SLOTS', answered: true },
  ADD_MEM_REG: { parse: withFd(wire.SingleRegion), needs: 'CONFIGURE_MEM_SLOTS' },
  REM_MEM_REG: {
    // The protocol lets old front ends send a descriptor here, which is not to be used.
    parse: (payload, fds) => plain(wire.SingleRegion)(payload, fds.length === 1 ? [] : fds),
    needs: 'CONFIGURE_MEM_SLOTS',
  },
  SET_STATUS: { parse: plain(wire.Word), needs: 'STATUS' },
  GET_STATUS: { parse: plain(wire.Empty), needs: 'STATUS', answered: true },
} satisfies Record<wire.RequestName, Rule<unknown>>;

export type Body<Name extends wire.RequestName> = ReturnType<(typeof RULES)[Name]['parse']>;

export function isAnswered(name: wire.RequestName | undefined): boolean {
  return name !== undefined && 'answered' in RULES[name];
}

/** Checks a request's size, its descriptors, and that the protocol features allow it. */
export function parseRequest(
  { request, flags, payload, fds }: Message,
  protocolFeatures: bigint,
): { name: wire.RequestName; body: unknown } {
  const name = wire.requestName(request);
  if (name === undefined) throw malformed('it is unknown, or belongs to a feature not offered');
  if (flags & wire.Flag.Reply) throw malformed('it is marked as a reply');
  const { parse, needs }: Rule<unknown> = RULES[name];
  if (needs && !(protocolFeatures & wire.ProtocolFeature[needs])) {
    const message = `the protocol feature ${needs} has not been negotiated`;
    throw new wire.VhostUserError('OUT_OF_ORDER', message);
  }
  return { name, body: parse(payload, fds) };
}
