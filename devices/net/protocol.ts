// The network device's layouts and numbers (virtio 1.2, section 5.1).
import { field, struct } from 'belltrap';

const { u8, u16, bytes, bigEndian } = field;

export const Feature = {
  Checksum: 1n << 0n,
  GuestChecksum: 1n << 1n,
  ControlOffloads: 1n << 2n,
  Mtu: 1n << 3n,
  Mac: 1n << 5n,
  GuestTso4: 1n << 7n,
  GuestTso6: 1n << 8n,
  GuestEcn: 1n << 9n,
  GuestUfo: 1n << 10n,
  HostTso4: 1n << 11n,
  HostTso6: 1n << 12n,
  HostEcn: 1n << 13n,
  HostUfo: 1n << 14n,
  MergeBuffers: 1n << 15n,
  Status: 1n << 16n,
  ControlQueue: 1n << 17n,
  ControlReceive: 1n << 18n,
  ControlVlan: 1n << 19n,
  ControlReceiveExtra: 1n << 20n,
  Announce: 1n << 21n,
  MultiQueue: 1n << 22n,
  ControlMac: 1n << 23n,
} as const;

export const MAC_BYTES = 6;
export const Config = struct({ mac: bytes(MAC_BYTES), status: u16, maxPairs: u16, mtu: u16 });
export const Status = { LinkUp: 1, Announce: 2 } as const;

/** Comes before every frame. */
export const Header = struct({
  flags: u8,
  gsoType: u8,
  headerLength: u16,
  gsoSize: u16,
  checksumStart: u16,
  checksumOffset: u16,
  buffers: u16,
});
export const HeaderFlag = { NeedsChecksum: 1, DataValid: 2 } as const;
export const Gso = { None: 0, Tcp4: 1, Udp: 3, Tcp6: 4, Ecn: 0x80 } as const;

/** A frame's start, as far as the receive filter looks. `tag` means something only for a VLAN. */
export const Ethernet = struct({
  destination: bytes(MAC_BYTES),
  source: field.pad(MAC_BYTES),
  type: bigEndian(u16),
  tag: bigEndian(u16),
});
export const ETHERTYPE_VLAN = 0x8100;
export const VLAN_COUNT = 4096;

export const MIN_FRAME = 14;
/** What a frame may have beyond the MTU: an Ethernet header with one VLAN tag. */
export const FRAME_OVERHEAD = 18;
export const [MIN_MTU, MAX_MTU] = [68, 65_535];
export const MAX_FRAME = MAX_MTU + FRAME_OVERHEAD;

export const ControlHeader = struct({ group: u8, command: u8 });
export const Control = { Receive: 0, Mac: 1, Vlan: 2, Announce: 3, Pairs: 4, Offloads: 5 } as const;
export const MacCommand = { SetTable: 0, SetAddress: 1 } as const;
export const VlanCommand = { Add: 0, Remove: 1 } as const;
/** The switches of `Control.Receive`, by their command. */
export const ReceiveMode = {
  Promiscuous: 0,
  AllMulticast: 1,
  AllUnicast: 2,
  NoMulticast: 3,
  NoUnicast: 4,
  NoBroadcast: 5,
} as const;
export const Ack = { Ok: 0, Error: 1 } as const;
