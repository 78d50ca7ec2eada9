import { isMulticast } from './mac.js';
import { Ethernet, ETHERTYPE_VLAN, MAC_BYTES, ReceiveMode, VLAN_COUNT } from './protocol.js';
import type { Settings } from './settings.js';

const BROADCAST = 2 ** (8 * MAC_BYTES) - 1;
const toNumber = (hex: string): number => parseInt(hex, 16);

/** Says from a frame's first `Ethernet.size` bytes whether the guest wants it. */
export type ReceiveFilter = (start: Buffer) => boolean;

/** The filter that settings stand for, or none if all is let in (virtio 1.2, section 5.1.6.5). */
export function receiveFilter(
  settings: Settings,
  ownMac: string,
  filtersVlans: boolean,
): ReceiveFilter | undefined {
  const isOn = (mode: number): boolean => (settings.modes & (1 << mode)) !== 0;
  if (settings.lost || isOn(ReceiveMode.Promiscuous)) return undefined;
  const { mac, unicast, multicast } = settings;
  const vlans = new Set(settings.vlans);
  const known = new Set([mac ?? ownMac, ...(unicast ?? []), ...(multicast ?? [])].map(toNumber));
  const allUnicast = unicast === null || isOn(ReceiveMode.AllUnicast);
  const allMulticast = multicast === null || isOn(ReceiveMode.AllMulticast);
  const { offsets, fields } = Ethernet;

  return (start) => {
    if (filtersVlans && fields.type.read(start, offsets.type) === ETHERTYPE_VLAN) {
      const vlan = fields.tag.read(start, offsets.tag) % VLAN_COUNT;
      // VLAN 0 only carries a priority.
      if (vlan !== 0 && !vlans.has(vlan)) return false;
    }
    const destination = start.readUIntBE(offsets.destination, MAC_BYTES);
    if (destination === BROADCAST) return !isOn(ReceiveMode.NoBroadcast);
    const group = isMulticast(start);
    if (isOn(group ? ReceiveMode.NoMulticast : ReceiveMode.NoUnicast)) return false;
    return (group ? allMulticast : allUnicast) || known.has(destination);
  };
}
