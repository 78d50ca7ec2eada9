// Requests about open files. Data moves straight between guest memory and the file system.
import type { OpenFile } from '../file-system.js';
import { fail } from '../fs-error.js';
import * as protocol from '../protocol.js';
import type { Handle } from './handles.js';
import { after, type Operation, type Operations } from './operation.js';
import type { Session } from './session.js';

const { MAX_TRANSFER, Opcode, OpenOut, Size, TransferIn } = protocol;

export function wantsWrite(openFlags: number): boolean {
  return (openFlags & protocol.O_ACCMODE) !== 0;
}

export function openReply(session: Session, handle: Handle): { handle: number; flags: number } {
  // Past its cache, the guest reads until there is no more, whatever it thinks the size is.
  const flags = handle.content ? protocol.OpenFlag.DirectIo : session.cache.fileFlags;
  return { handle: handle.id, flags };
}

function fileOf(session: Session, id: number, toWrite = false): OpenFile {
  const { file, write } = session.handles.get(id);
  return file && (write || !toWrite) ? file : fail('EBADF');
}

function checkExtent(offset: number, length: number): void {
  if (offset + length > Number.MAX_SAFE_INTEGER) fail('EFBIG');
}

export const release: Operation = {
  room: 0,
  run: (request, session) =>
    session.release(session.handles.get(request.value(protocol.ReleaseIn).handle)),
};

export const fileOperations: Operations = {
  [Opcode.Open]: {
    lock: 'shared',
    room: OpenOut.size,
    async run(request, session) {
      const write = wantsWrite(request.value(protocol.OpenIn).flags);
      const handle = await session.open(session.nodes.get(request.header.node), write);
      request.reply.writeValue(OpenOut, openReply(session, handle));
    },
  },

  [Opcode.Read]: {
    room: 0,
    run(request, session) {
      const { reply } = request;
      const { handle, offset, size } = request.value(TransferIn);
      if (size > reply.remainingBytes) fail('EINVAL');
      const ranges = reply.take(Math.min(size, MAX_TRANSFER));
      return after(fileOf(session, handle).read(ranges, offset), (count) => {
        if (count > size) throw new RangeError(`read gave ${count} bytes, of ${size}`);
        reply.addWritten(count);
        session.counters.read_ops++;
        session.counters.read_bytes += count;
      });
    },
  },

  [Opcode.Write]: {
    room: Size.size,
    run(request, session) {
      const { handle, offset, size } = request.value(TransferIn);
      if (size > MAX_TRANSFER) fail('EINVAL');
      checkExtent(offset, size);
      const ranges = request.ranges(size);
      return after(fileOf(session, handle, true).write?.(ranges, offset), () => {
        request.reply.writeValue(Size, { size });
        session.counters.write_ops++;
        session.counters.write_bytes += size;
      });
    },
  },

  [Opcode.Fsync]: {
    room: 0,
    run(request, session) {
      const { handle, flags } = request.value(protocol.FsyncIn);
      return fileOf(session, handle).sync?.((flags & protocol.FSYNC_DATA_ONLY) !== 0);
    },
  },

  [Opcode.Fallocate]: {
    room: 0,
    run(request, session) {
      const { handle, offset, length, mode } = request.value(protocol.FallocateIn);
      checkExtent(offset, length);
      const file = fileOf(session, handle, true);
      return file.allocate ? file.allocate(mode, offset, length) : fail('ENOTSUP');
    },
  },

  [Opcode.Release]: release,
};
