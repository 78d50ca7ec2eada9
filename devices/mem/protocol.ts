// The memory device's layouts and numbers (virtio 1.2, section 5.15).
import { field, struct } from 'belltrap';

const { u16, u53, u64, pad } = field;

export const Config = struct({
  blockSize: u53,
  nodeId: u16,
  padding: pad(6),
  address: u53,
  regionSize: u53,
  usableSize: u53,
  pluggedSize: u53,
  requestedSize: u53,
});

export const Request = struct({ type: u16, gap: pad(6), address: u64, blocks: u16, tail: pad(6) });
export const RequestType = { Plug: 0, Unplug: 1, UnplugAll: 2, State: 3 } as const;

export const Response = struct({ type: u16, gap: pad(6), state: u16 });
export const ResponseType = { Ack: 0, Nack: 1, Error: 3 } as const;
export const BlockState = { Plugged: 0, Unplugged: 1, Mixed: 2 } as const;
