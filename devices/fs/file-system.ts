import type {
  DeviceRange,
  DeviceSpec,
  FileChanges,
  FileStats,
  FolderEntry,
  FolderUsage,
  Timestamp,
} from 'belltrap';

/** A result that is given at once is served at once, with no promise made. */
export type Awaitable<T> = T | Promise<T>;

/** Only `mode` is needed. Without `ino`, a file is known by its name alone. */
export type Attributes = Pick<FileStats, 'mode'> & Partial<FileStats>;

/** The guest's user who makes a file. */
export interface Owner {
  readonly uid: number;
  readonly gid: number;
}

/** A file that the guest has open. The ranges are guest memory: do not keep them. */
export interface OpenFile {
  /** Fills the ranges, and gives the count, which is short only at the end of the file. */
  read(ranges: readonly DeviceRange[], position: number): Awaitable<number>;
  /** Writes all of the ranges, or throws. */
  write?(ranges: readonly DeviceRange[], position: number): Awaitable<unknown>;
  truncate?(size: number): Awaitable<void>;
  /** With these two, the file can be looked at and changed when its name has gone. */
  stat?(): Awaitable<Attributes>;
  update?(changes: FileChanges): Awaitable<void>;
  sync?(dataOnly: boolean): Awaitable<void>;
  /** As fallocate(2), with its `mode`. */
  allocate?(mode: number, position: number, length: number): Awaitable<void>;
  close?(): Awaitable<void>;
}

/** Extended attributes. One that is missing is ENODATA. */
export interface Xattrs {
  get(path: string, name: string): Awaitable<Uint8Array>;
  list(path: string): Awaitable<readonly string[]>;
  /** `flags` are those of setxattr(2). */
  set?(path: string, name: string, value: Uint8Array, flags: number): Awaitable<void>;
  remove?(path: string, name: string): Awaitable<void>;
}

/**
 * A tree of files for a guest. Three methods make a read-only one.
 *
 * Paths look like `/` and `/a/b`. They never hold `.` or `..`, and lead only through what `stat`
 * has called folders: the guest follows links itself. Bytes that are not UTF-8 are escaped as by
 * `pathFromBytes`. Calls may overlap, but none that has a path overlaps `rename` or `remove`.
 * To refuse, throw an error whose `code` is an errno's name, such as an `FsError` or one of Node's.
 */
export interface FileSystem extends Pick<DeviceSpec, 'access' | 'state' | 'close'> {
  /** Nothing, if there is no such file. */
  stat(path: string): Awaitable<Attributes | undefined>;
  /** A folder's names, without `.` and `..`. */
  list(path: string): Awaitable<Iterable<string | FolderEntry>>;
  /** Opens a regular file. Text or bytes are its whole content, and `stat` need not know the size. */
  open(path: string, write: boolean): Awaitable<OpenFile | Uint8Array | string>;
  readLink?(path: string): Awaitable<string>;

  /** Makes an empty file, folder, pipe or socket, by the type in `mode`. Else it is EEXIST. */
  make?(path: string, mode: number, owner: Owner): Awaitable<void>;
  symlink?(path: string, target: string, owner: Owner): Awaitable<void>;
  /** Gives the file at `from` a second name. `stat` must give both one `ino`, and count `nlink`. */
  link?(from: string, to: string): Awaitable<void>;
  /** `flags` is 0 or a `RenameFlag`. */
  rename?(from: string, to: string, flags: number): Awaitable<void>;
  /** Removes an empty folder if `folder` is set, and else anything but a folder. */
  remove?(path: string, folder: boolean): Awaitable<void>;
  update?(path: string, changes: FileChanges): Awaitable<void>;
  /** Makes a folder's entries durable; with no path, everything. */
  sync?(path?: string): Awaitable<void>;
  usage?(): Awaitable<FolderUsage>;
  readonly xattrs?: Xattrs;
}

/** The types of file, to combine with permissions in a `mode`. */
export const FileType = {
  Pipe: 0o010000,
  Folder: 0o040000,
  File: 0o100000,
  Link: 0o120000,
  Socket: 0o140000,
} as const;

export const RenameFlag = { NoReplace: 1, Exchange: 2 } as const;

export const PERMISSIONS = 0o7777;

export function typeOf(mode: number): number {
  return mode & 0o170000;
}

/** A time for `Attributes`: by default, the present. */
export function timestamp(time: Date | number = Date.now()): Timestamp {
  const seconds = Math.floor(Number(time) / 1000);
  return { seconds, nanoseconds: Math.floor((Number(time) - seconds * 1000) * 1e6) };
}
