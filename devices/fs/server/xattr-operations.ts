// Requests about extended attributes, for a file system that has them.
import { pathToBytes } from 'belltrap';
import type { Xattrs } from '../file-system.js';
import { fail } from '../fs-error.js';
import { NAME_MAX, Opcode, SetXattrIn, Size } from '../protocol.js';
import type { Operation, Operations } from './operation.js';
import type { Request } from './request.js';
import type { Session } from './session.js';

function onPath(run: (request: Request, path: string, session: Session) => unknown): Operation {
  return {
    lock: 'shared',
    room: 0,
    async run(request, session) {
      const path = await session.checkedPath(session.nodes.get(request.header.node));
      await run(request, path, session);
    },
  };
}

/** A `size` of 0 asks only how much room the bytes would need. */
function replyWith({ reply }: Request, size: number, bytes: Uint8Array): void {
  if ((size || Size.size) > reply.remainingBytes) fail('EINVAL');
  if (size === 0) reply.writeValue(Size, { size: bytes.length });
  else reply.writeAll(bytes.length <= size ? bytes : fail('ERANGE'));
}

export function xattrOperations(xattrs: Xattrs): Operations {
  return {
    [Opcode.GetXattr]: onPath(async (request, path) => {
      const { size } = request.value(Size);
      replyWith(request, size, await xattrs.get(path, request.text(NAME_MAX)));
    }),

    [Opcode.ListXattr]: onPath(async (request, path) => {
      const { size } = request.value(Size);
      const names = await xattrs.list(path);
      replyWith(request, size, pathToBytes(names.map((name) => `${name}\0`).join('')));
    }),

    [Opcode.SetXattr]: onPath((request, path, session) => {
      const { size, flags } = request.value(SetXattrIn);
      const [name, value] = [request.text(NAME_MAX), request.rest()];
      if (value.length !== size) fail('EINVAL');
      return xattrs.set ? xattrs.set(path, name, value, flags) : session.unsupported();
    }),

    [Opcode.RemoveXattr]: onPath((request, path, session) => {
      const name = request.text(NAME_MAX);
      return xattrs.remove ? xattrs.remove(path, name) : session.unsupported();
    }),
  };
}
