import { constants } from 'node:fs';
import { codeOf } from '../../../base/errors.js';
import { O_CLOEXEC } from '../../../sys/fd.js';
import { asyncSyscall } from '../../../sys/io/thread-pool.js';
import { addressOf, errno, rawSyscall, SystemError } from '../../../sys/syscall.js';
import { O_PATH, OpenHow, PATH_MAX, Resolve } from './layout.js';
import { cPath, PinnedFile } from './pinned-file.js';
import type { Volume } from './volume.js';

const openNow = rawSyscall('openat2');
const open = asyncSyscall('openat2');

const flags = O_PATH | constants.O_NOFOLLOW | O_CLOEXEC;
const CONTAINED = Resolve.Beneath | Resolve.NoSymlinks;
const HOW = OpenHow.encode({ flags, resolve: CONTAINED });
/** Fails where it would have to wait for a disk, or would cross into a file system that might. */
const NOW = CONTAINED | Resolve.Cached | Resolve.NoXdev;
/** A path, then an `OpenHow`. An address is quicker to pass than an array. */
const scratch = Buffer.alloc(PATH_MAX + OpenHow.size);
const SCRATCH_AT = addressOf(scratch);
OpenHow.write(scratch, PATH_MAX, { flags, resolve: NOW });

/** How a path fails that has a file or a link, or nothing, where a folder should be. */
const NOT_THERE = ['ENOENT', 'ENOTDIR', 'ELOOP'];

function relative(path: string): string {
  return (path.startsWith('/') ? path.slice(1) : path) || '.';
}

/** Puts `relative(path)` in `scratch`. Most paths are ASCII, and need no buffer of their own. */
function stage(path: string): void {
  let plain = path.length > 1 && path.length < PATH_MAX && path.startsWith('/');
  for (let i = 1; plain && i < path.length; i++) {
    const code = path.charCodeAt(i);
    plain = code > 0 && code < 0x80;
    scratch[i - 1] = code;
  }
  if (plain) scratch[path.length - 1] = 0;
  // One that is cut short has no zero, and the kernel refuses it as too long.
  else cPath(relative(path)).copy(scratch, 0, 0, PATH_MAX);
}

/** A folder that is held, and a name in it. */
export interface Place extends Disposable {
  readonly fd: number;
  readonly name: Buffer;
}

/**
 * Turns paths into descriptors. The kernel walks each path from the root in one call, follows no
 * symbolic link, and refuses a result that is not beneath the root, even one that was moved during
 * the walk. All else is done through those descriptors.
 */
export class Resolver {
  constructor(
    private readonly root: number,
    private readonly volume: Volume,
  ) {}

  /** The file at `path`, if there is one. With no promise if the kernel has the answer cached. */
  find(path: string): PinnedFile | undefined | Promise<PinnedFile | undefined> {
    if (this.volume.local) {
      stage(path);
      const fd = openNow(this.root, SCRATCH_AT, SCRATCH_AT + PATH_MAX, OpenHow.size);
      if (fd >= 0) return new PinnedFile(fd, this.volume, true);
      if (fd === -errno.ENOENT) return undefined;
    }
    return this.findSlowly(path);
  }

  async pin(path: string): Promise<PinnedFile> {
    const file = await this.find(path);
    if (file === undefined) throw new SystemError(-errno.ENOENT, 'openat2');
    return file;
  }

  /** For the calls that make, move or remove a name. */
  async place(path: string): Promise<Place> {
    const cut = path.lastIndexOf('/') + 1;
    const last = path.slice(cut);
    if (last === '' || last === '.' || last === '..') throw new SystemError(-errno.EINVAL, 'path');
    const name = cPath(last);
    const folder = await this.pin(path.slice(0, cut));
    return { fd: folder.fd, name, [Symbol.dispose]: () => folder[Symbol.dispose]() };
  }

  private async findSlowly(path: string): Promise<PinnedFile | undefined> {
    try {
      const fd = await open(this.root, cPath(relative(path)), HOW, OpenHow.size);
      return new PinnedFile(fd, this.volume, false);
    } catch (error) {
      if (NOT_THERE.includes(codeOf(error) ?? '')) return undefined;
      throw error;
    }
  }
}
