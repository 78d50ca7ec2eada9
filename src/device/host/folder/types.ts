/** A time since 1970, to the nanosecond. */
export interface Timestamp {
  readonly seconds: number;
  readonly nanoseconds: number;
}

/** What `stat` tells of a file. */
export interface FileStats {
  /** The type and the permissions, as in `fs.constants`. */
  readonly mode: number;
  /** Tells the file from all others in its tree, and is the same under each of its names. */
  readonly ino: number | bigint;
  readonly size: number;
  /** Of 512 bytes. */
  readonly blocks: number;
  readonly nlink: number;
  readonly uid: number;
  readonly gid: number;
  /** A device node's number, in Linux's 32-bit form. */
  readonly rdev: number;
  readonly atime: Timestamp;
  readonly mtime: Timestamp;
  readonly ctime: Timestamp;
}

/** What to change of a file. All that is left out stays. */
export interface FileChanges {
  /** The permissions. */
  readonly mode?: number;
  readonly uid?: number;
  readonly gid?: number;
  readonly atime?: Timestamp | 'now';
  readonly mtime?: Timestamp | 'now';
}

/** One name in a folder. */
export interface FolderEntry {
  readonly name: string;
  /** Only the type's bits count. 0 stands for a type that is not known. */
  readonly mode: number;
  readonly ino: number | bigint;
}

/** How full a file system is. */
export interface FolderUsage {
  readonly blockSize: number;
  readonly blocks: number;
  readonly freeBlocks: number;
  /** The free blocks that an ordinary user may take. */
  readonly availableBlocks: number;
  readonly files: number;
  readonly freeFiles: number;
}
