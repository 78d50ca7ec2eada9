// From linux/openat2.h, linux/stat.h, linux/fcntl.h and getdents64(2).
import { type Field, field } from '../../../base/field.js';
import { struct } from '../../../base/struct.js';

const { u8, u16, u32, i32, u64, i64, pad } = field;

export const AT_FDCWD = -100;
export const AT_REMOVEDIR = 0x200;
export const AT_EMPTY_PATH = 0x1000;
export const O_PATH = 0o10000000;
export const PATH_MAX = 4096;

export const Resolve = { NoXdev: 0x01, NoSymlinks: 0x04, Beneath: 0x08, Cached: 0x20 } as const;
export const OpenHow = struct({ flags: u64, mode: u64, resolve: u64 });

/** A signed 64-bit value as a number: a `bigint` for each would cost more than the call does. */
const wide: Field<number> = {
  ...field.u53,
  read(bytes, at) {
    const low = u32.read(bytes, at);
    const high = i32.read(bytes, at + 4);
    return high === 0 ? low : high * 2 ** 32 + low;
  },
};
/** A number where that is exact, which it nearly always is. */
const inode: Field<number | bigint> = {
  ...u64,
  read: (bytes, at) => (u32.read(bytes, at + 4) < 2 ** 21 ? wide : u64).read(bytes, at),
};

export const STATX_BASIC_STATS = 0x7ff;
export const Statx = struct({
  unused0: pad(16),
  nlink: u32,
  uid: u32,
  gid: u32,
  mode: u16,
  unused1: pad(2),
  ino: inode,
  size: wide,
  blocks: wide,
  unused2: pad(8),
  atime: wide,
  atimeNs: u32,
  reserved0: pad(4),
  btime: pad(16),
  ctime: wide,
  ctimeNs: u32,
  reserved1: pad(4),
  mtime: wide,
  mtimeNs: u32,
  reserved2: pad(4),
  rdevMajor: u32,
  rdevMinor: u32,
  dev: wide,
  unused3: pad(112),
});

/** A name and a zero follow. */
export const Dirent = struct({ ino: inode, next: pad(8), length: u16, type: u8 });

export const UTIME_NOW = 2 ** 30 - 1;
export const UTIME_OMIT = 2 ** 30 - 2;
const TimeSpec = struct({ seconds: i64, nanoseconds: i64 });
export const Times = struct({ atime: TimeSpec, mtime: TimeSpec });

export const RLIMIT_NOFILE = 7;
export const Limit = struct({ soft: u64, hard: u64 });
