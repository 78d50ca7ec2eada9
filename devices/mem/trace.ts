import type { TraceDecoder } from 'belltrap';
import { Request, RequestType, Response, ResponseType } from './protocol.js';

const REQUESTS = ['plug', 'unplug', 'unplug all', 'state'];
const RESULTS = ['ok', 'refused', 'busy', 'error'];
const STATES = ['plugged', 'unplugged', 'mixed'];

/** Gives lines such as `plug 0x100000000 +64 → ok`. */
export const decodeRequest: TraceDecoder = ({ readable, writable }) => {
  const { type, address, blocks } = readable.read(Request);
  const response = writable.read(Response);
  const span = type === RequestType.UnplugAll ? '' : ` 0x${address.toString(16)} +${blocks}`;
  const isState = type === RequestType.State && response.type === ResponseType.Ack;
  return {
    what: `${REQUESTS[type] ?? `type ${type}`}${span}`,
    result: isState ? STATES[response.state] : RESULTS[response.type],
  };
};
