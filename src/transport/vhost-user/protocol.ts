// The numbers and layouts of the vhost-user protocol (docs/interop/vhost-user.rst in QEMU).
import { BelltrapError } from '../../base/errors.js';
import { field } from '../../base/field.js';
import { struct } from '../../base/struct.js';

const { u16, u32, u53, u64, pad } = field;

export class VhostUserError extends BelltrapError<
  | 'BAD_MESSAGE'
  /** A message that the state of the connection does not allow. */
  | 'OUT_OF_ORDER'
  /** The peer answered with an error. */
  | 'REFUSED'
  /** The peer lacks a feature that is needed. */
  | 'UNSUPPORTED'
  | 'DISCONNECTED'
  | 'TIMEOUT'
> {}

/** The front end's requests that we send or serve. */
export const Request = {
  GET_FEATURES: 1,
  SET_FEATURES: 2,
  SET_OWNER: 3,
  RESET_OWNER: 4,
  SET_MEM_TABLE: 5,
  SET_LOG_BASE: 6,
  SET_LOG_FD: 7,
  SET_VRING_NUM: 8,
  SET_VRING_ADDR: 9,
  SET_VRING_BASE: 10,
  GET_VRING_BASE: 11,
  SET_VRING_KICK: 12,
  SET_VRING_CALL: 13,
  SET_VRING_ERR: 14,
  GET_PROTOCOL_FEATURES: 15,
  SET_PROTOCOL_FEATURES: 16,
  GET_QUEUE_NUM: 17,
  SET_VRING_ENABLE: 18,
  SET_BACKEND_REQ_FD: 21,
  GET_CONFIG: 24,
  SET_CONFIG: 25,
  GET_INFLIGHT_FD: 31,
  SET_INFLIGHT_FD: 32,
  RESET_DEVICE: 34,
  GET_MAX_MEM_SLOTS: 36,
  ADD_MEM_REG: 37,
  REM_MEM_REG: 38,
  SET_STATUS: 39,
  GET_STATUS: 40,
} as const;
export type RequestName = keyof typeof Request;

export function requestName(request: number): RequestName | undefined {
  return (Object.keys(Request) as RequestName[]).find((name) => Request[name] === request);
}

/** On the back-end channel. */
export const BACKEND_CONFIG_CHANGE = 2;

/** Bits among the virtio features that belong to this protocol. No driver sees them. */
export const VhostFeature = { LOG_ALL: 1n << 26n, PROTOCOL_FEATURES: 1n << 30n } as const;
export const VHOST_FEATURES = VhostFeature.LOG_ALL | VhostFeature.PROTOCOL_FEATURES;

export const ProtocolFeature = {
  MQ: 1n << 0n,
  LOG_SHMFD: 1n << 1n,
  REPLY_ACK: 1n << 3n,
  BACKEND_REQ: 1n << 5n,
  CONFIG: 1n << 9n,
  INFLIGHT_SHMFD: 1n << 12n,
  RESET_DEVICE: 1n << 13n,
  CONFIGURE_MEM_SLOTS: 1n << 15n,
  STATUS: 1n << 16n,
} as const;
export type ProtocolFeatureName = keyof typeof ProtocolFeature;

export const Flag = { Version: 1, VersionMask: 3, Reply: 4, NeedReply: 8 } as const;
/** What SET_MEM_TABLE can hold, and so the most descriptors that any message has. */
export const MAX_TABLE_REGIONS = 8;
export const MAX_PAYLOAD = 4096;
/** In the word of SET_VRING_KICK, _CALL and _ERR, above the ring's number. */
export const NO_FD = 0x100;
/** In `RingAddresses.flags`: writes to the used ring are logged at `log`. */
export const RING_LOG = 1;

export const Header = struct({ request: u32, flags: u32, size: u32 });
export const Empty = struct({});
export const Word = struct({ value: u64 });
export const RingState = struct({ index: u32, value: u32 });
/** The rings' addresses are the front end's virtual ones, and the used ring comes second. */
export const RingAddresses = struct({
  index: u32,
  flags: u32,
  descriptorTable: u53,
  usedRing: u53,
  availableRing: u53,
  log: u64,
});
export const Region = struct({ guestAddress: u53, size: u53, userAddress: u53, fileOffset: u53 });
export const SingleRegion = struct({ padding: pad(8), region: Region });
/** Followed by the regions. */
export const RegionTable = struct({ count: u32, padding: pad(4) });
export const LogArea = struct({ size: u53, fileOffset: u53 });
/** Followed by the bytes. */
export const ConfigAccess = struct({ offset: u32, size: u32, flags: u32 });
/** With the padding that C gives it, which every implementation sends. */
export const InflightArea = struct({
  size: u53,
  fileOffset: u53,
  queues: u16,
  queueSize: u16,
  padding: pad(4),
});
