// From linux/openat2.h, linux/stat.h, linux/fcntl.h, asm-generic/statfs.h and getdents64(2).
import { field } from '../../../base/field.js';
import { struct } from '../../../base/struct.js';

const { u8, u16, u32, i32, u64, i64, pad } = field;

export const AT_FDCWD = -100;
export const AT_REMOVEDIR = 0x200;
export const AT_EMPTY_PATH = 0x1000;
export const O_PATH = 0o10000000;
export const PATH_MAX = 4096;

export const Resolve = { NoXdev: 0x01, NoSymlinks: 0x04, Beneath: 0x08, Cached: 0x20 } as const;
export const OpenHow = struct({ flags: u64, mode: u64, resolve: u64 });

/** Read in halves: a `bigint` for each of these would cost more than the system call does. */
const Wide = struct({ low: u32, high: i32 });
const Time = struct({ seconds: Wide, nanoseconds: u32, reserved: pad(4) });

export function numberOf({ low, high }: { low: number; high: number }): number {
  return high * 2 ** 32 + low;
}

export const STATX_BASIC_STATS = 0x7ff;
export const Statx = struct({
  unused0: pad(16),
  nlink: u32,
  uid: u32,
  gid: u32,
  mode: u16,
  unused1: pad(2),
  ino: Wide,
  size: Wide,
  blocks: Wide,
  unused2: pad(8),
  atime: Time,
  btime: pad(Time.size),
  ctime: Time,
  mtime: Time,
  rdevMajor: u32,
  rdevMinor: u32,
  dev: Wide,
  unused3: pad(112),
});

export const StatFs = struct({
  type: u32,
  unused0: pad(12),
  blocks: Wide,
  freeBlocks: Wide,
  availableBlocks: Wide,
  files: Wide,
  freeFiles: Wide,
  unused1: pad(16),
  blockSize: Wide,
  unused2: pad(40),
});

/** A name and a zero follow. */
export const Dirent = struct({ ino: Wide, next: pad(8), length: u16, type: u8 });

export const UTIME_NOW = 2 ** 30 - 1;
export const UTIME_OMIT = 2 ** 30 - 2;
const TimeSpec = struct({ seconds: i64, nanoseconds: i64 });
export const Times = struct({ atime: TimeSpec, mtime: TimeSpec });

export const RLIMIT_NOFILE = 7;
export const Limit = struct({ soft: u64, hard: u64 });
