// The device's config space (virtio 1.2, section 5.11), and FUSE 7.31 and later (linux/fuse.h).
import { type Field, field, struct } from 'belltrap';

const { u16, u32, i32, u53, u64, i64, pad } = field;

export const TAG_BYTES = 36;
export const Config = struct({ tag: field.text(TAG_BYTES), numRequestQueues: u32 });

export const MAJOR = 7;
/** Virtio-fs began with this version, so none of the older, shorter layouts is needed. */
export const MIN_MINOR = 31;
export const MINOR = 38;
export const ROOT_ID = 1;
export const NAME_MAX = 255;
export const PATH_MAX = 4096;
export const PAGE_BYTES = 4096;
/** The most that one request reads or writes. */
export const MAX_TRANSFER = 2 ** 20;

export const Opcode = {
  Lookup: 1,
  Forget: 2,
  GetAttr: 3,
  SetAttr: 4,
  ReadLink: 5,
  Symlink: 6,
  MakeNode: 8,
  MakeDir: 9,
  Unlink: 10,
  RemoveDir: 11,
  Rename: 12,
  Link: 13,
  Open: 14,
  Read: 15,
  Write: 16,
  StatFs: 17,
  Release: 18,
  Fsync: 20,
  SetXattr: 21,
  GetXattr: 22,
  ListXattr: 23,
  RemoveXattr: 24,
  Init: 26,
  OpenDir: 27,
  ReadDir: 28,
  ReleaseDir: 29,
  FsyncDir: 30,
  Create: 35,
  Interrupt: 36,
  Destroy: 38,
  BatchForget: 42,
  Fallocate: 43,
  ReadDirPlus: 44,
  Rename2: 45,
  SyncFs: 50,
} as const;

export const InitFlag = {
  AsyncRead: 1 << 0,
  BigWrites: 1 << 5,
  AutoInvalidateData: 1 << 12,
  ReadDirPlus: 1 << 13,
  ReadDirPlusAuto: 1 << 14,
  AsyncDirectIo: 1 << 15,
  ParallelDirOps: 1 << 18,
  MaxPages: 1 << 22,
} as const;

export const OpenFlag = { DirectIo: 1 << 0, KeepCache: 1 << 1, CacheDir: 1 << 3 } as const;

export const SetAttrFlag = {
  Mode: 1 << 0,
  Uid: 1 << 1,
  Gid: 1 << 2,
  Size: 1 << 3,
  Atime: 1 << 4,
  Mtime: 1 << 5,
  AtimeNow: 1 << 7,
  MtimeNow: 1 << 8,
} as const;

export const FSYNC_DATA_ONLY = 1;
export const O_ACCMODE = 3;
export const O_EXCL = 0o200;
/** In a listing, for a file whose inode number is not known. */
export const UNKNOWN_INO = 0xffff_ffff;

/** A node, a handle or a count. Ours are below 2^53, so one that has to be rounded matches none. */
const id: Field<number> = {
  ...u53,
  read: (bytes, at) => u32.read(bytes, at + 4) * 2 ** 32 + u32.read(bytes, at),
};
/** Only ever given back, so it needs no `bigint`. */
const UNIQUE = { uniqueLow: i32, uniqueHigh: i32 };

export const InHeader = struct({
  length: u32,
  opcode: u32,
  ...UNIQUE,
  node: id,
  uid: u32,
  gid: u32,
  unused: pad(8),
});
export const OutHeader = struct({ length: u32, error: i32, ...UNIQUE });

export const Attr = struct({
  ino: u64,
  size: u53,
  blocks: u53,
  atime: i64,
  mtime: i64,
  ctime: i64,
  atimeNs: u32,
  mtimeNs: u32,
  ctimeNs: u32,
  mode: u32,
  nlink: u32,
  uid: u32,
  gid: u32,
  rdev: u32,
  blockSize: u32,
  flags: u32,
});
export const EntryOut = struct({
  node: id,
  generation: pad(8),
  entrySeconds: u53,
  attrSeconds: u53,
  nanoseconds: pad(8),
  attr: Attr,
});
export const AttrOut = struct({ attrSeconds: u53, unused: pad(8), attr: Attr });

/** What follows in later versions says nothing that we use. */
export const InitIn = struct({ major: u32, minor: u32, maxReadahead: u32, flags: u32 });
export const InitOut = struct({
  ...InitIn.fields,
  maxBackground: u16,
  congestionThreshold: u16,
  maxWrite: u32,
  timeGranularity: u32,
  maxPages: u16,
  unused: pad(34),
});

export const ForgetIn = struct({ lookups: id });
export const BatchForgetIn = struct({ count: u32, unused: pad(4) });
export const ForgetOne = struct({ node: id, lookups: id });

export const SetAttrIn = struct({
  valid: u32,
  handle: pad(12),
  size: u53,
  lockOwner: pad(8),
  atime: i64,
  mtime: i64,
  ctime: pad(8),
  atimeNs: u32,
  mtimeNs: u32,
  ctimeNs: pad(4),
  mode: u32,
  unused0: pad(4),
  uid: u32,
  gid: u32,
  unused1: pad(4),
});

export const MakeNodeIn = struct({ mode: u32, unused: pad(12) });
export const MakeDirIn = struct({ mode: u32, umask: pad(4) });
export const CreateIn = struct({ flags: u32, mode: u32, unused: pad(8) });
export const LinkIn = struct({ source: id });
export const RenameIn = struct({ folder: id });
export const Rename2In = struct({ folder: id, flags: u32, unused: pad(4) });

export const OpenIn = struct({ flags: u32, unused: pad(4) });
export const OpenOut = struct({ handle: id, flags: u32, unused: pad(4) });
export const ReleaseIn = struct({ handle: id, unused: pad(16) });
/** `fuse_read_in` and `fuse_write_in`. */
export const TransferIn = struct({ handle: id, offset: u53, size: u32, unused: pad(20) });
export const FsyncIn = struct({ handle: id, flags: u32, unused: pad(4) });
export const FallocateIn = struct({
  handle: id,
  offset: u53,
  length: u53,
  mode: u32,
  unused: pad(4),
});
/** `fuse_write_out`, `fuse_getxattr_in` and `fuse_getxattr_out`. */
export const Size = struct({ size: u32, unused: pad(4) });
export const SetXattrIn = struct({ size: u32, flags: u32 });

/** The name follows, padded to 8 bytes. */
export const Dirent = struct({ ino: u64, next: u53, nameLength: u32, type: u32 });

export const StatFsOut = struct({
  blocks: u53,
  freeBlocks: u53,
  availableBlocks: u53,
  files: u53,
  freeFiles: u53,
  blockSize: u32,
  nameMax: u32,
  fragmentSize: u32,
  unused: pad(28),
});
