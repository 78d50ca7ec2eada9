/** The first four are Cloud Hypervisor's. Receiving and transmitting are the guest's. */
const ZERO = {
  rx_bytes: 0,
  rx_frames: 0,
  tx_bytes: 0,
  tx_frames: 0,
  /** Frames that the guest could not take: too large, or with an offload that it declined. */
  rx_dropped: 0,
  /** Frames that the guest did not ask for. */
  rx_filtered: 0,
  /** Receive buffers too small for a header. */
  rx_bad_buffers: 0,
  /** Frames that the far side refused, or that were sent with the link down. */
  tx_dropped: 0,
  tx_malformed: 0,
  control_commands: 0,
  control_errors: 0,
};

export type NetCounters = typeof ZERO;

export function newCounters(): NetCounters {
  // -0 makes V8 keep these as doubles, rather than recompile all their users when they pass 2 GiB.
  return Object.assign({ ...ZERO, rx_bytes: -0, tx_bytes: -0 }, ZERO);
}
