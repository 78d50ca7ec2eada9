// A network card on a TAP, with a firewall that the guest cannot switch off: it may use only ARP,
// ping and one TCP port, over IPv4.
//
//   belltrap run … --component module=examples/packet-filter.ts,ip=192.168.249.1,port=80
import { copyFromRanges, defineDevice, DeviceRange, field, HostTap, option } from 'belltrap';
import { sliceRanges, struct } from 'belltrap';
import { netDevice, type NetPort, tapBackend } from 'belltrap/devices/net';

const u16 = field.bigEndian(field.u16);
/** A frame's start: virtio-net's header, Ethernet, an IPv4 header with no options, and two ports. */
const Start = struct({
  virtio: field.pad(12),
  macs: field.pad(12),
  type: u16,
  versionAndLength: field.u8,
  unused: field.pad(5),
  fragment: u16,
  ttl: field.u8,
  protocol: field.u8,
  addresses: field.pad(10),
  sourcePort: u16,
  port: u16,
});
const [ARP, IPV4, PLAIN_IPV4, ICMP, TCP, FRAGMENT_BITS] = [0x806, 0x800, 0x45, 1, 6, 0x3fff];

const options = {
  ip: option.text({ description: "the host's address on the TAP" }),
  port: option.integer({ description: 'the TCP port that the guest may reach', max: 65_535 }),
};

export default defineDevice({ options }, ({ ip, port }, { log, keep, checkpoint }) => {
  function isAllowed(start: Buffer): boolean {
    if (start.length < Start.size) return false;
    const packet = Start.read(start);
    if (packet.type !== IPV4) return packet.type === ARP;
    if (packet.versionAndLength !== PLAIN_IPV4 || packet.fragment & FRAGMENT_BITS) return false;
    return packet.protocol === ICMP || (packet.protocol === TCP && packet.port === port);
  }

  const filtered = (inner: NetPort): NetPort => ({
    ...inner,
    send(ranges) {
      // What is sent is the copy that was checked: the guest can still change its own.
      const start = copyFromRanges(sliceRanges(ranges, 0, Start.size));
      if (!isAllowed(start)) throw new Error('the filter dropped a frame');
      return inner.send([DeviceRange.wrap(start), ...sliceRanges(ranges, Start.size)]);
    },
  });

  const tap = tapBackend(HostTap.open({ ip, keep }), log);
  return netDevice({ ...tap, ports: tap.ports.map(filtered) }, { checkpoint });
});
