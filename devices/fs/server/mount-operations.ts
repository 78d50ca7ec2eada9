// Requests about the file system as a whole.
import { fail } from '../fs-error.js';
import * as protocol from '../protocol.js';
import { sweepKept } from './kept-files.js';
import type { Operations } from './operation.js';

const { InitIn, InitOut, MAJOR, MAX_TRANSFER, Opcode, PAGE_BYTES, StatFsOut } = protocol;

const OUR_FLAGS = Object.values(protocol.InitFlag).reduce((all, flag) => all | flag);
/** Read-ahead and write-back requests that the guest may have in flight. */
const MAX_BACKGROUND = 64;

export const mountOperations: Operations = {
  [Opcode.Init]: {
    lock: 'exclusive',
    room: InitOut.size,
    async run(request, session) {
      const { major, minor, maxReadahead, flags } = request.value(InitIn);
      if (major < MAJOR || (major === MAJOR && minor < protocol.MIN_MINOR)) fail('EPROTO');
      // A guest that has rebooted sent no DESTROY (virtio 1.2, section 5.11.6.1).
      await session.end();
      await sweepKept(session.fs);
      request.reply.writeValue(InitOut, {
        major: MAJOR,
        minor: protocol.MINOR,
        maxReadahead,
        flags: flags & OUR_FLAGS,
        maxBackground: MAX_BACKGROUND,
        congestionThreshold: (MAX_BACKGROUND * 3) / 4,
        maxWrite: MAX_TRANSFER,
        timeGranularity: 1,
        maxPages: MAX_TRANSFER / PAGE_BYTES,
      });
    },
  },

  [Opcode.Destroy]: { lock: 'exclusive', run: (_, session) => session.end() },

  // Nothing here waits on another process, as a lock would, so every request may run to its end.
  [Opcode.Interrupt]: { run: () => undefined },

  [Opcode.StatFs]: {
    room: StatFsOut.size,
    async run({ reply }, { fs }) {
      const usage = (await fs.usage?.()) ?? { blockSize: PAGE_BYTES };
      const nameMax = protocol.NAME_MAX;
      reply.writeValue(StatFsOut, { ...usage, fragmentSize: usage.blockSize, nameMax });
    },
  },

  [Opcode.SyncFs]: { room: 0, run: (_, { fs }) => fs.sync?.() },
};
