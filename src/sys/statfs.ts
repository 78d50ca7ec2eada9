import { field } from '../base/field.js';
import { struct } from '../base/struct.js';
import { rawSyscall } from './syscall.js';

const fstatfs = rawSyscall('fstatfs');
const { u32, i64, pad } = field;

/** From asm-generic/statfs.h. */
export const StatFs = struct({
  type: u32,
  unused0: pad(12),
  blocks: i64,
  freeBlocks: i64,
  availableBlocks: i64,
  files: i64,
  freeFiles: i64,
  unused1: pad(16),
  blockSize: i64,
  unused2: pad(40),
});

/** ext4, XFS, Btrfs and F2FS, from linux/magic.h. */
const ON_DISK = [0xef53, 0x58465342, 0x9123683e, 0xf2f52010];
/** tmpfs, overlayfs, EROFS and SquashFS. */
const OTHER_LOCAL = [0x01021994, 0x794c7630, 0xe0f5e1e2, 0x73717368];

/**
 * What a file is kept by. With `disk` and `local`, what is cached needs no word from a server. With
 * `disk`, a mapping of the file is also the very pages that a read would copy.
 */
export function fileSystemKind(fd: number): 'disk' | 'local' | 'other' {
  const bytes = new Uint8Array(StatFs.size);
  if (fstatfs(fd, bytes) < 0) return 'other';
  const { type } = StatFs.read(bytes);
  if (ON_DISK.includes(type)) return 'disk';
  return OTHER_LOCAL.includes(type) ? 'local' : 'other';
}
