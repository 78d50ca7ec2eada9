import { asyncSyscall } from '../../../sys/io/thread-pool.js';
import { fileSystemKind, StatFs } from '../../../sys/statfs.js';
import { addressOf, syscall } from '../../../sys/syscall.js';
import { AT_EMPTY_PATH, Statx, STATX_BASIC_STATS } from './layout.js';
import type { FileStats, FolderUsage } from './types.js';

const statxNow = syscall('statx');
const statx = asyncSyscall('statx');
const fstatfs = asyncSyscall('fstatfs');

/** Odd, and with its bits well mixed: it spreads device numbers over 64 bits. */
const SPREAD = 0x9e37_79b9_7f4a_7c15n;
const NO_PATH = new Uint8Array(1);
/** Its last byte stays zero, and is the empty path. An address is quicker to pass than an array. */
const scratch = new Uint8Array(Statx.size + 1);
const SCRATCH_AT = addressOf(scratch);

type RawStats = ReturnType<typeof Statx.read>;

/** The file system that a folder is on. */
export class Volume {
  /** Whether a file that is in the kernel's cache can be looked at with no wait for a server. */
  readonly local: boolean;
  private readonly device: number;

  constructor(private readonly fd: number) {
    this.local = fileSystemKind(fd) !== 'other';
    statxNow(fd, NO_PATH, AT_EMPTY_PATH, STATX_BASIC_STATS, scratch);
    this.device = Statx.read(scratch).dev;
  }

  /** For a file that is known to be on this volume, if it is `local`. */
  statNow(fd: number): FileStats {
    statxNow(fd, SCRATCH_AT + Statx.size, AT_EMPTY_PATH, STATX_BASIC_STATS, SCRATCH_AT);
    return this.decode(Statx.read(scratch));
  }

  async stat(fd: number): Promise<FileStats> {
    const bytes = new Uint8Array(Statx.size);
    await statx(fd, NO_PATH, AT_EMPTY_PATH, STATX_BASIC_STATS, bytes);
    return this.decode(Statx.read(bytes));
  }

  async usage(): Promise<FolderUsage> {
    const bytes = new Uint8Array(StatFs.size);
    await fstatfs(this.fd, bytes);
    const counts = StatFs.read(bytes);
    return {
      blockSize: Number(counts.blockSize),
      blocks: Number(counts.blocks),
      freeBlocks: Number(counts.freeBlocks),
      availableBlocks: Number(counts.availableBlocks),
      files: Number(counts.files),
      freeFiles: Number(counts.freeFiles),
    };
  }

  /** An inode number that also tells apart the file systems that are mounted within the folder. */
  identify(ino: number | bigint, device = this.device): number | bigint {
    if (device === this.device) return ino;
    return BigInt.asUintN(64, BigInt(ino) ^ (BigInt(device - this.device) * SPREAD));
  }

  private decode(raw: RawStats): FileStats {
    const { rdevMajor: major, rdevMinor: minor } = raw;
    return {
      mode: raw.mode,
      ino: this.identify(raw.ino, raw.dev),
      size: raw.size,
      blocks: raw.blocks,
      nlink: raw.nlink,
      uid: raw.uid,
      gid: raw.gid,
      rdev: ((minor & 0xff) | (major << 8) | ((minor & ~0xff) << 12)) >>> 0,
      atime: { seconds: raw.atime, nanoseconds: raw.atimeNs },
      mtime: { seconds: raw.mtime, nanoseconds: raw.mtimeNs },
      ctime: { seconds: raw.ctime, nanoseconds: raw.ctimeNs },
    };
  }
}
