import { asyncSyscall } from '../../../sys/io/thread-pool.js';
import { syscall } from '../../../sys/syscall.js';
import { AT_EMPTY_PATH, numberOf, StatFs, Statx, STATX_BASIC_STATS } from './layout.js';
import type { FileStats, FolderUsage, Timestamp } from './types.js';

const statxNow = syscall('statx');
const statx = asyncSyscall('statx');
const fstatfsNow = syscall('fstatfs');
const fstatfs = asyncSyscall('fstatfs');

/** ext4, XFS, Btrfs, F2FS, tmpfs, overlayfs, EROFS and SquashFS, from linux/magic.h. */
const LOCAL_TYPES = [
  0xef53, 0x58465342, 0x9123683e, 0xf2f52010, 0x01021994, 0x794c7630, 0xe0f5e1e2, 0x73717368,
];
/** Odd, and with its bits well mixed: it spreads device numbers over 64 bits. */
const SPREAD = 0x9e37_79b9_7f4a_7c15n;
const NO_PATH = new Uint8Array(1);
const scratch = new Uint8Array(Statx.size);

type RawStats = ReturnType<typeof Statx.read>;

function timeOf({ seconds, nanoseconds }: RawStats['atime']): Timestamp {
  return { seconds: numberOf(seconds), nanoseconds };
}

/** The file system that a folder is on. */
export class Volume {
  /** Whether a file that is in the kernel's cache can be looked at with no wait for a server. */
  readonly local: boolean;
  private readonly device: number;

  constructor(private readonly fd: number) {
    fstatfsNow(fd, scratch);
    this.local = LOCAL_TYPES.includes(StatFs.read(scratch).type);
    statxNow(fd, NO_PATH, AT_EMPTY_PATH, STATX_BASIC_STATS, scratch);
    this.device = numberOf(Statx.read(scratch).dev);
  }

  /** For a file that is known to be on this volume, if it is `local`. */
  statNow(fd: number): FileStats {
    statxNow(fd, NO_PATH, AT_EMPTY_PATH, STATX_BASIC_STATS, scratch);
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
    const raw = StatFs.read(bytes);
    return {
      blockSize: numberOf(raw.blockSize),
      blocks: numberOf(raw.blocks),
      freeBlocks: numberOf(raw.freeBlocks),
      availableBlocks: numberOf(raw.availableBlocks),
      files: numberOf(raw.files),
      freeFiles: numberOf(raw.freeFiles),
    };
  }

  /** An inode number that also tells apart the file systems that are mounted within the folder. */
  identify(ino: RawStats['ino'], device = this.device): number | bigint {
    const plain = numberOf(ino);
    if (device === this.device && plain >= 0 && Number.isSafeInteger(plain)) return plain;
    const exact = (BigInt(ino.high) << 32n) | BigInt(ino.low);
    return BigInt.asUintN(64, exact ^ (BigInt(device - this.device) * SPREAD));
  }

  private decode(raw: RawStats): FileStats {
    const { rdevMajor: major, rdevMinor: minor } = raw;
    return {
      mode: raw.mode,
      ino: this.identify(raw.ino, numberOf(raw.dev)),
      size: numberOf(raw.size),
      blocks: numberOf(raw.blocks),
      nlink: raw.nlink,
      uid: raw.uid,
      gid: raw.gid,
      rdev: ((minor & 0xff) | (major << 8) | ((minor & ~0xff) << 12)) >>> 0,
      atime: timeOf(raw.atime),
      mtime: timeOf(raw.mtime),
      ctime: timeOf(raw.ctime),
    };
  }
}
