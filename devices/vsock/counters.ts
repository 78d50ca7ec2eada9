/** Receiving and transmitting are the guest's. */
const ZERO = {
  rx_bytes: 0,
  rx_packets: 0,
  tx_bytes: 0,
  tx_packets: 0,
  /** Connections that were established, by who dialled. */
  guest_connections: 0,
  host_connections: 0,
  /** Attempts, from either side, that nobody accepted. */
  refused_connections: 0,
  /** Packets that were malformed or broke the protocol. */
  tx_malformed: 0,
  /** Receive buffers with no room after a header. */
  rx_bad_buffers: 0,
  transport_resets: 0,
};

export type VsockCounters = typeof ZERO;

export function newCounters(): VsockCounters {
  // -0 makes V8 keep these as doubles, rather than recompile all their users when they pass 2 GiB.
  return Object.assign({ ...ZERO, rx_bytes: -0, tx_bytes: -0 }, ZERO);
}
