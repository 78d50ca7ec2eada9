import { constants } from 'node:os';
import type { TraceDecoder } from 'belltrap';
import { InHeader, NAME_MAX, Opcode, OutHeader, TransferIn } from './protocol.js';

const nameOf = (table: object, value: number): string | undefined =>
  Object.entries(table).find(([, each]) => each === value)?.[0];

/** Requests whose body is a name. */
const NAMING: readonly number[] = [Opcode.Lookup, Opcode.Unlink, Opcode.RemoveDir];
const TRANSFERS: readonly number[] = [Opcode.Read, Opcode.Write];

/** Gives lines such as `lookup node 1 "notes" → ENOENT`. */
export const decodeRequest: TraceDecoder = ({ readable, writable, written }) => {
  const { opcode, node } = readable.read(InHeader);
  let what = `${nameOf(Opcode, opcode)?.toLowerCase() ?? `opcode ${opcode}`} node ${node}`;
  if (NAMING.includes(opcode)) {
    const [name] = readable
      .slice(InHeader.size, InHeader.size + NAME_MAX)
      .toString()
      .split('\0');
    what += ` "${name!}"`;
  } else if (TRANSFERS.includes(opcode)) {
    const { offset, size } = readable.read(TransferIn, InHeader.size);
    what += ` at ${offset} +${size}`;
  }
  if (written === 0) return { what };
  const { error } = writable.read(OutHeader);
  return { what, result: error === 0 ? 'ok' : nameOf(constants.errno, -error) };
};
