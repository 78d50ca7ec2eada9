import { closeSync, constants, openSync } from 'node:fs';
import { BelltrapError, codeOf, reasonOf } from '../../../base/errors.js';
import { asyncSyscall } from '../../../sys/io/thread-pool.js';
import { errno, rawSyscall, syscall, SystemError } from '../../../sys/syscall.js';
import { FolderFile } from './folder-file.js';
import { FolderXattrs } from './folder-xattrs.js';
import { AT_REMOVEDIR, Limit, O_PATH, RLIMIT_NOFILE } from './layout.js';
import { cPath, PinnedFile } from './pinned-file.js';
import { Resolver } from './resolver.js';
import type { FileChanges, FileStats, FolderEntry, FolderUsage } from './types.js';
import { Volume } from './volume.js';

const { O_DIRECTORY, S_IFDIR, S_IFIFO, S_IFMT, S_IFREG, S_IFSOCK } = constants;
const prlimit = syscall('prlimit64');
const mkdirat = asyncSyscall('mkdirat');
const mknodat = asyncSyscall('mknodat');
const symlinkat = asyncSyscall('symlinkat');
const linkat = asyncSyscall('linkat');
const unlinkat = asyncSyscall('unlinkat');
const renameat2 = asyncSyscall('renameat2');
const fsync = asyncSyscall('fsync');
const syncfs = asyncSyscall('syncfs');

/** Open files leave this share of the process's descriptors to its queues and connections. */
const SPARE_DESCRIPTORS = 1 / 8;
const ACCESS_BITS = 0o777;

function descriptorLimit(): number {
  const limit = new Uint8Array(Limit.size);
  prlimit(0, RLIMIT_NOFILE, 0, limit);
  return Number(Limit.read(limit).soft);
}

function statAndClose(file: PinnedFile): FileStats {
  try {
    return file.stat() as FileStats;
  } finally {
    file[Symbol.dispose]();
  }
}

/**
 * A folder on the host that no path leads out of. Paths start at the folder, as in `/a/b`, and
 * symbolic links are never followed. What may wait for storage runs on other threads. Errors have
 * the system's `code`.
 */
export class HostFolder implements Disposable {
  readonly xattrs: FolderXattrs;
  private readonly volume: Volume;
  private readonly resolver: Resolver;
  private readonly highestFd = descriptorLimit() * (1 - SPARE_DESCRIPTORS);

  private constructor(private readonly fd: number) {
    this.volume = new Volume(fd);
    this.resolver = new Resolver(fd, this.volume);
    this.xattrs = new FolderXattrs(this.resolver);
  }

  /** An error names the path and the reason, and keeps its `code`. */
  static open(path: string): HostFolder {
    if (rawSyscall('openat2')() === -errno.ENOSYS) {
      throw new BelltrapError(
        'ENOSYS',
        `cannot open ${path} safely: that needs Linux 5.6 or later`,
      );
    }
    try {
      return new HostFolder(openSync(path, O_PATH | O_DIRECTORY));
    } catch (cause) {
      const message = `cannot open the folder ${path}: ${reasonOf(cause)}`;
      throw new BelltrapError(codeOf(cause) ?? 'EIO', message, { cause });
    }
  }

  /** Nothing, if there is no such file. With no promise if the kernel has the answer cached. */
  stat(path: string): FileStats | undefined | Promise<FileStats | undefined> {
    const found = this.resolver.find(path);
    if (!(found instanceof Promise)) return found && statAndClose(found);
    return found.then(async (late) => {
      using file = late;
      return await file?.stat();
    });
  }

  /** Without `.` and `..`. */
  async list(path: string): Promise<FolderEntry[]> {
    using folder = await this.resolver.pin(path);
    return await folder.list();
  }

  async readLink(path: string): Promise<string> {
    using link = await this.resolver.pin(path);
    return await link.readLink();
  }

  /**
   * Opens a regular file. With `asOwner`, a file that this user owns is opened whatever its mode,
   * which is changed for a moment if need be.
   */
  async openFile(path: string, { write = false, asOwner = false } = {}): Promise<FolderFile> {
    using file = await this.resolver.pin(path);
    const fd = await file.openData(write, asOwner);
    try {
      if (fd > this.highestFd) throw new SystemError(-errno.ENFILE, 'open');
      return new FolderFile(new PinnedFile(fd, this.volume, file.quick), !write);
    } catch (error) {
      closeSync(fd);
      throw error;
    }
  }

  /** Makes an empty file, folder, pipe or socket, by the type in `mode`. No umask applies. */
  async make(path: string, mode: number): Promise<void> {
    const type = mode & S_IFMT;
    if (![S_IFREG, S_IFDIR, S_IFIFO, S_IFSOCK].includes(type)) {
      throw new SystemError(-errno.EPERM, 'mknodat');
    }
    using place = await this.resolver.place(path);
    await (type === S_IFDIR ? mkdirat : mknodat)(place.fd, place.name, mode);
    using made = await this.resolver.pin(path);
    const got = (await made.stat()).mode;
    const masked = mode & ~got & ACCESS_BITS;
    if (masked !== 0 && (got & S_IFMT) === type) await made.update({ mode: got | masked });
  }

  /** `target` is only text: it can be anything, and is never followed here. */
  async symlink(path: string, target: string): Promise<void> {
    using place = await this.resolver.place(path);
    await symlinkat(cPath(target), place.fd, place.name);
  }

  /** Gives the file at `from` a second name. */
  async link(from: string, to: string): Promise<void> {
    using source = await this.resolver.place(from);
    using target = await this.resolver.place(to);
    await linkat(source.fd, source.name, target.fd, target.name, 0);
  }

  /** `flags` are those of renameat2(2). */
  async rename(from: string, to: string, flags = 0): Promise<void> {
    using source = await this.resolver.place(from);
    using target = await this.resolver.place(to);
    await renameat2(source.fd, source.name, target.fd, target.name, flags);
  }

  /** Removes an empty folder if `folder` is set, and else anything but a folder. */
  async remove(path: string, folder = false): Promise<void> {
    using place = await this.resolver.place(path);
    await unlinkat(place.fd, place.name, folder ? AT_REMOVEDIR : 0);
  }

  async update(path: string, changes: FileChanges): Promise<void> {
    using file = await this.resolver.pin(path);
    await file.update(changes);
  }

  /** Makes a folder's entries durable; with no path, all of the file system that this one is on. */
  async sync(path?: string): Promise<void> {
    using pinned = await this.resolver.pin(path ?? '/');
    using folder = await pinned.openFolder();
    await (path === undefined ? syncfs : fsync)(folder.fd);
  }

  usage(): Promise<FolderUsage> {
    return this.volume.usage();
  }

  /** No call may be in flight. Open files stay open. */
  [Symbol.dispose](): void {
    closeSync(this.fd);
  }
}
