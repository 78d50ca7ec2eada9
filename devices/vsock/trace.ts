import type { TraceDecoder } from 'belltrap';
import { Header, Op, Queue, Shutdown } from './protocol.js';

const OPS: Readonly<Record<number, string>> = {
  [Op.Request]: 'request',
  [Op.Response]: 'response',
  [Op.Reset]: 'reset',
  [Op.Shutdown]: 'shutdown',
  [Op.Data]: 'data',
  [Op.CreditUpdate]: 'credit',
  [Op.CreditRequest]: 'credit request',
};
const DIRECTIONS = ['nothing', 'receive', 'send', 'both'];

/** Gives lines such as `3:1024 > 2:80 data +512`. */
export const decodePacket: TraceDecoder = ({ queue, readable, writable, written }) => {
  if (queue !== Queue.Transmit && written === 0) return undefined;
  if (queue === Queue.Event) return { what: 'transport reset' };
  const packet = (queue === Queue.Transmit ? readable : writable).read(Header);
  const { sourceCid, sourcePort, destinationCid, destinationPort, op } = packet;
  const details: Record<number, string> = {
    [Op.Data]: ` +${packet.length}`,
    [Op.Shutdown]: ` ${DIRECTIONS[packet.flags & Shutdown.Both]!}`,
    [Op.CreditUpdate]: ` ${packet.bufferSize} from ${packet.forwarded >>> 0}`,
  };
  const ends = `${sourceCid}:${sourcePort} > ${destinationCid}:${destinationPort}`;
  return { what: `${ends} ${OPS[op] ?? `op ${op}`}${details[op] ?? ''}` };
};
