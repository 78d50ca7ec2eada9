import { constants } from 'node:fs';
import { codeOf } from '../../../base/errors.js';
import { pathFromBytes, pathToBytes } from '../../../base/path-bytes.js';
import { SerialExecutor } from '../../../base/serial-executor.js';
import { O_CLOEXEC } from '../../../sys/fd.js';
import { asyncSyscall } from '../../../sys/io/thread-pool.js';
import { cString, errno, rawSyscall, SystemError } from '../../../sys/syscall.js';
import * as layout from './layout.js';
import type { FileChanges, FileStats, FolderEntry, Timestamp } from './types.js';
import type { Volume } from './volume.js';

const { AT_EMPTY_PATH, AT_FDCWD, Dirent } = layout;
const { O_DIRECTORY, O_NONBLOCK, O_RDONLY, O_RDWR, S_IFMT, S_IFREG, S_IRUSR, S_IWUSR } = constants;

const close = rawSyscall('close');
const openNow = rawSyscall('openat');
const open = asyncSyscall('openat');
const fchmodat = asyncSyscall('fchmodat');
const fchownat = asyncSyscall('fchownat');
const utimensat = asyncSyscall('utimensat');
const readlinkat = asyncSyscall('readlinkat');
const getdents = asyncSyscall('getdents64');

const PERMISSIONS = 0o7777;
const LISTING_BYTES = 2 ** 15;
/** A directory entry's type is the top four bits of a mode. */
const TYPE_SHIFT = 12;

/** A mode that is changed for a moment must not be put back over a change that was meant. */
const modeChanges = new SerialExecutor();

function timeSpec(time: Timestamp | 'now' | undefined): Timestamp {
  if (typeof time === 'object') return time;
  return { seconds: 0, nanoseconds: time ? layout.UTIME_NOW : layout.UTIME_OMIT };
}

/**
 * A file of any type, held by a descriptor. Whatever happens to its name meanwhile, each call acts
 * on this very file; if it is a symbolic link, on the link.
 */
export class PinnedFile implements Disposable {
  constructor(
    readonly fd: number,
    private readonly volume: Volume,
    /** Whether it can be looked at on this thread. */
    readonly quick: boolean,
  ) {}

  /** For the calls that take no `O_PATH` descriptor. The kernel goes no further than this link. */
  get procPath(): Buffer {
    return cString(`/proc/self/fd/${this.fd}`);
  }

  stat(): FileStats | Promise<FileStats> {
    return this.quick ? this.volume.statNow(this.fd) : this.volume.stat(this.fd);
  }

  async update({ mode, uid, gid, atime, mtime }: FileChanges): Promise<void> {
    if (uid !== undefined || gid !== undefined) {
      await fchownat(this.fd, cString(''), uid ?? -1, gid ?? -1, AT_EMPTY_PATH);
    }
    if (mode !== undefined) await modeChanges.run(() => this.setMode(mode));
    if (atime !== undefined || mtime !== undefined) {
      const times = layout.Times.encode({ atime: timeSpec(atime), mtime: timeSpec(mtime) });
      await utimensat(AT_FDCWD, this.procPath, times, 0);
    }
  }

  async readLink(): Promise<string> {
    const target = Buffer.alloc(layout.PATH_MAX);
    return pathFromBytes(target, 0, await readlinkat(this.fd, cString(''), target, target.length));
  }

  /**
   * Opens a regular file's data; a device or a pipe is never opened. With `asOwner`, a file of our
   * own is opened whatever its mode, since we could change that anyway.
   */
  async openData(write: boolean, asOwner: boolean): Promise<number> {
    const { mode, uid } = await this.stat();
    if ((mode & S_IFMT) !== S_IFREG) throw new SystemError(-errno.EINVAL, 'open');
    const flags = (write ? O_RDWR : O_RDONLY) | O_CLOEXEC;
    const fd = this.quick && !write ? openNow(AT_FDCWD, this.procPath, flags | O_NONBLOCK) : -1;
    // O_NONBLOCK only kept another process's lease from holding up this thread.
    if (fd >= 0) return fd;
    try {
      return await open(AT_FDCWD, this.procPath, flags);
    } catch (error) {
      if (codeOf(error) !== 'EACCES' || !asOwner || uid !== process.geteuid?.()) throw error;
    }
    return modeChanges.run(async () => {
      const present = (await this.stat()).mode;
      await this.setMode(present | S_IRUSR | S_IWUSR);
      try {
        return await open(AT_FDCWD, this.procPath, flags);
      } finally {
        await this.setMode(present);
      }
    });
  }

  /** Opens the folder that this is, to list or to sync it. */
  async openFolder(): Promise<PinnedFile> {
    const fd = await open(this.fd, cString('.'), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    return new PinnedFile(fd, this.volume, this.quick);
  }

  /** Without `.` and `..`. */
  async list(): Promise<FolderEntry[]> {
    using folder = await this.openFolder();
    const entries: FolderEntry[] = [];
    const bytes = Buffer.allocUnsafe(LISTING_BYTES);
    for (let end; (end = await getdents(folder.fd, bytes, bytes.length)) > 0;) {
      for (let at = 0; at < end;) {
        const { ino, length, type } = Dirent.read(bytes, at);
        const name = pathFromBytes(bytes, at + Dirent.size, bytes.indexOf(0, at + Dirent.size));
        if (name !== '.' && name !== '..') {
          entries.push({ name, mode: type << TYPE_SHIFT, ino: this.volume.identify(ino) });
        }
        at += length;
      }
    }
    return entries;
  }

  [Symbol.dispose](): void {
    close(this.fd);
  }

  private async setMode(mode: number): Promise<void> {
    await fchmodat(AT_FDCWD, this.procPath, mode & PERMISSIONS);
  }
}

/** A name or a path, for a system call. */
export function cPath(path: string): Buffer {
  if (path.includes('\0')) throw new SystemError(-errno.EINVAL, 'path');
  return cString(pathToBytes(path));
}
