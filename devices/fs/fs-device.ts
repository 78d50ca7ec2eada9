import { ConfigSpace, type DeviceContext, type DeviceSpec, DeviceType, UsageError } from 'belltrap';
import type { FileSystem } from './file-system.js';
import { Config, TAG_BYTES } from './protocol.js';
import { FuseServer } from './server/fuse-server.js';
import { restoreSession, saveSession } from './server/saved-session.js';
import { type CacheMode, Session } from './server/session.js';
import { decodeRequest } from './trace.js';

/** Requests in flight on one queue. More wait in the ring. */
const CONCURRENCY = 128;
export const DEFAULT_QUEUE_SIZE = 1024;

export interface FsOptions {
  /** The name that the guest mounts: up to 36 bytes. */
  readonly tag: string;
  /**
   * What the guest may cache. `auto`, the default: names and attributes for a second, and data
   * while the file is open and unchanged. `always`: everything, for files that only it changes.
   */
  readonly cache?: CacheMode;
  readonly numQueues?: number;
  readonly queueSize?: number;
  /** Where warnings go: the `log` of the definition's context. */
  readonly log?: DeviceContext['log'];
}

export function checkTag(tag: string): void {
  if (tag !== '' && Buffer.byteLength(tag) <= TAG_BYTES) return;
  throw new UsageError(`option tag: '${tag}' must have from 1 to ${TAG_BYTES} bytes`);
}

/** A virtio-fs device over any file system, for a definition to return. It takes that over. */
export function fsDevice(fs: FileSystem, options: FsOptions): DeviceSpec {
  const { tag, cache = 'auto', numQueues = 1, queueSize = DEFAULT_QUEUE_SIZE, log } = options;
  checkTag(tag);
  const session = new Session(fs, cache);
  const server = new FuseServer(session, log);
  const names = ['hiprio', ...Array.from({ length: numQueues }, (_, i) => `request${i}`)];
  /** While no request has come since the state was saved or restored, another process may have it. */
  let sharedAt = -1;

  return {
    type: DeviceType.FileSystem,
    queues: names.map((name) => ({ name, maxSize: queueSize })),
    config: new ConfigSpace(Config, { tag, numRequestQueues: numQueues }),
    access: fs.access,
    trace: decodeRequest,
    counters: () => ({
      ...session.counters,
      nodes: session.nodes.size,
      open_handles: session.handles.size,
    }),
    async run(device) {
      const streams = names.map((name) => device.takeStream(name));
      await Promise.all(
        streams.map((each) => each.forEach(server.serve, { concurrency: CONCURRENCY })),
      );
    },
    state: {
      async save() {
        sharedAt = server.taken;
        return { tag, session: saveSession(session), files: await fs.state?.save() };
      },
      async restore(given) {
        const saved = Object(given) as Partial<Record<'tag' | 'session' | 'files', unknown>>;
        if (saved.tag !== tag) throw new Error(`its tag was ${String(saved.tag)}, not ${tag}`);
        if (saved.files !== undefined) {
          if (!fs.state) throw new Error('it holds files, and this file system takes none');
          await fs.state.restore(saved.files);
        }
        sharedAt = server.taken;
        const lost = await restoreSession(session, saved.session);
        if (lost > 0) log?.warn(`${lost} of the guest's open files could not be opened again`);
      },
    },
    reset: () => session.end(sharedAt === server.taken),
    close: () => fs.close?.(),
  };
}
