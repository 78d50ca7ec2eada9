import { copyToRanges } from 'belltrap';
import {
  type Attributes,
  type Awaitable,
  type FileSystem,
  FileType,
  type OpenFile,
  timestamp,
} from '../file-system.js';
import { fail } from '../fs-error.js';
import { type Attr, type EntryOut, OpenFlag, PAGE_BYTES } from '../protocol.js';
import { type Handle, Handles } from './handles.js';
import { discardKept } from './kept-files.js';
import { type Node, Nodes } from './nodes.js';
import { after } from './operation.js';

/** How long the guest may believe names and attributes, and how it may cache what it opens. */
export const CACHE_POLICIES = {
  never: { seconds: 0, fileFlags: OpenFlag.DirectIo, folderFlags: 0 },
  auto: { seconds: 1, fileFlags: 0, folderFlags: 0 },
  always: {
    seconds: 86_400,
    fileFlags: OpenFlag.KeepCache,
    folderFlags: OpenFlag.KeepCache | OpenFlag.CacheDir,
  },
} as const;
export type CacheMode = keyof typeof CACHE_POLICIES;

type AttrInput = Parameters<typeof Attr.encode>[0];
type Opened = Pick<Handle, 'content'> & { readonly file: OpenFile };

export function wholeContent(content: Uint8Array): Opened {
  const read: OpenFile['read'] = (ranges, at) => copyToRanges(ranges, content.subarray(at));
  return { content, file: { read } };
}

/** What one mount knows: the guest's nodes and handles, and the file system that they are of. */
export class Session {
  readonly nodes = new Nodes();
  readonly handles = new Handles();
  readonly counters = {
    lookups: 0,
    read_ops: 0,
    read_bytes: 0,
    write_ops: 0,
    write_bytes: 0,
    refused_requests: 0,
    failed_requests: 0,
  };
  readonly cache: (typeof CACHE_POLICIES)[CacheMode];
  /** For a file system that tells no times. */
  private readonly startTime = timestamp();

  constructor(
    readonly fs: FileSystem,
    cache: CacheMode,
  ) {
    this.cache = CACHE_POLICIES[cache];
  }

  /** A node's attributes, by its name. ESTALE if that now leads elsewhere. */
  statByName(node: Node): Awaitable<Attributes> {
    return after(this.fs.stat(node.path), (found) =>
      found && node.is(found) ? found : fail('ESTALE'),
    );
  }

  /** An open file is asked first: the host may have moved it. */
  stat(node: Node): Awaitable<Attributes> {
    const [handle] = node.handles ?? [];
    return handle?.file?.stat?.() ?? this.statByName(node);
  }

  /** A node's path, once it is known to lead to that node still. */
  async checkedPath(node: Node): Promise<string> {
    await this.statByName(node);
    return node.path;
  }

  /** Refuses what the file system has no method for. */
  unsupported(): never {
    return fail(this.fs.make ? 'EPERM' : 'EROFS');
  }

  attr(node: Node, given: Attributes): AttrInput {
    const { size = 0, mtime = this.startTime, atime = mtime, ctime = mtime, nlink = 1 } = given;
    return {
      ino: given.ino ?? node.id,
      size,
      blocks: given.blocks ?? Math.ceil(size / 512),
      atime: atime.seconds,
      mtime: mtime.seconds,
      ctime: ctime.seconds,
      atimeNs: atime.nanoseconds,
      mtimeNs: mtime.nanoseconds,
      ctimeNs: ctime.nanoseconds,
      mode: given.mode,
      nlink: node.keptAt === undefined ? nlink : Math.max(nlink - 1, 0),
      uid: given.uid ?? 0,
      gid: given.gid ?? 0,
      rdev: given.rdev ?? 0,
      blockSize: PAGE_BYTES,
    };
  }

  /** What tells the guest of a node. */
  entry(node: Node, attributes: Attributes): Parameters<typeof EntryOut.encode>[0] {
    const { seconds } = this.cache;
    const attr = this.attr(node, attributes);
    return { node: node.id, entrySeconds: seconds, attrSeconds: seconds, attr };
  }

  /** The caller closes the file. */
  async openFile(node: Node, write: boolean): Promise<Opened> {
    if (node.type !== FileType.File) fail(node.type === FileType.Folder ? 'EISDIR' : 'EINVAL');
    const given = await this.fs.open(await this.checkedPath(node), write);
    const whole = typeof given === 'string' || given instanceof Uint8Array;
    const opened = whole ? wholeContent(Buffer.from(given)) : { file: given };
    if (!write || opened.file.write) return opened;
    await opened.file.close?.();
    return this.unsupported();
  }

  /** `id` is for a handle that the guest has already. */
  async open(node: Node, write: boolean, id?: number): Promise<Handle> {
    const opened = await this.openFile(node, write);
    try {
      return this.handles.add({ node, write, ...opened }, id);
    } catch (error) {
      await opened.file.close?.();
      throw error;
    }
  }

  /** With `handedOver`, a removed file stays for the process that has the saved state. */
  async release(handle: Handle, handedOver = false): Promise<void> {
    const { node, file } = handle;
    this.handles.delete(handle);
    try {
      await file?.close?.();
    } finally {
      if (!node.handles?.size && !handedOver) await discardKept(this.fs, node);
      if (this.nodes.has(node)) this.nodes.collect(node);
    }
  }

  /** Closes and forgets everything. */
  async end(handedOver = false): Promise<void> {
    this.nodes.clear();
    await Promise.allSettled([...this.handles].map((handle) => this.release(handle, handedOver)));
  }
}
