import { type FileChanges, type FileStats, type FolderFile, HostFolder } from 'belltrap';
import { type FileSystem, FileType, type OpenFile, typeOf, type Xattrs } from './file-system.js';
import { fail } from './fs-error.js';
import { after } from './server/operation.js';

const SET_ID_BITS = 0o6000;
/** The other namespaces hold the host's security labels and access lists. */
const XATTR_PREFIX = 'user.';

export interface HostFolderOptions {
  readonly readOnly?: boolean;
  /** Who owns, in the guest, the files of the user that the device runs as. The default is root. */
  readonly uid?: number;
  readonly gid?: number;
  /** Shares extended attributes whose names start with `user.`. */
  readonly xattr?: boolean;
  /** Lets the guest make set-user-ID and set-group-ID files, which would be so on the host too. */
  readonly setuid?: boolean;
}

/** Turns owners and modes from the host's view to the guest's, and back. */
class View {
  private readonly hostUid = process.geteuid!();
  private readonly hostGid = process.getegid!();

  constructor(
    private readonly uid: number,
    private readonly gid: number,
    private readonly setuid: boolean,
  ) {}

  readonly show = (stats: FileStats): FileStats => {
    const uid = stats.uid === this.hostUid ? this.uid : stats.uid;
    const gid = stats.gid === this.hostGid ? this.gid : stats.gid;
    return uid === stats.uid && gid === stats.gid ? stats : { ...stats, uid, gid };
  };

  /** On a folder, the set-group-ID bit only passes its group on. */
  allowed(mode: number, type: number): number {
    return this.setuid || type === FileType.Folder ? mode : mode & ~SET_ID_BITS;
  }

  changes({ mode, uid, gid, ...times }: FileChanges, type: number): FileChanges {
    return {
      ...times,
      mode: mode === undefined ? undefined : this.allowed(mode, type),
      uid: uid === this.uid ? this.hostUid : uid,
      gid: gid === this.gid ? this.hostGid : gid,
    };
  }
}

function readableFile(file: FolderFile, view: View): OpenFile {
  return {
    read: (ranges, position) => file.read(ranges, position),
    stat: () => file.stat().then(view.show),
    close: () => file.close(),
  };
}

function writableFile(file: FolderFile, view: View): OpenFile {
  return {
    ...readableFile(file, view),
    write: (ranges, position) => file.write(ranges, position),
    truncate: (size) => file.truncate(size),
    update: (changes) => file.update(view.changes(changes, FileType.File)),
    sync: (dataOnly) => file.sync(dataOnly),
    allocate: (mode, position, length) => file.allocate(mode, position, length),
  };
}

function userXattrs({ xattrs }: HostFolder, readOnly: boolean): Xattrs {
  const isShared = (name: string): boolean => name.startsWith(XATTR_PREFIX);
  const shared = (name: string): string => (isShared(name) ? name : fail('ENOTSUP'));
  const reading: Xattrs = {
    get: (path, name) => (isShared(name) ? xattrs.get(path, name) : fail('ENODATA')),
    list: async (path) => (await xattrs.list(path)).filter(isShared),
  };
  if (readOnly) return reading;
  return {
    ...reading,
    set: (path, name, value, flags) => xattrs.set(path, shared(name), value, flags),
    remove: (path, name) => xattrs.remove(path, shared(name)),
  };
}

/** A folder on the host. Nothing that the guest does reaches outside it. */
export function hostFolder(path: string, options: HostFolderOptions = {}): FileSystem {
  const { readOnly = false, uid = 0, gid = 0, xattr = false, setuid = false } = options;
  const folder = HostFolder.open(path);
  const view = new View(uid, gid, setuid);
  const reading: FileSystem = {
    access: readOnly ? { read: [path] } : { write: [path] },
    stat: (path) => after(folder.stat(path), (stats) => stats && view.show(stats)),
    list: (path) => folder.list(path),
    open: async (path, write) =>
      write ? fail('EROFS') : readableFile(await folder.openFile(path), view),
    readLink: (path) => folder.readLink(path),
    usage: () => folder.usage(),
    xattrs: xattr ? userXattrs(folder, readOnly) : undefined,
    close: () => folder[Symbol.dispose](),
  };
  if (readOnly) return reading;
  return {
    ...reading,
    // The guest has checked permissions. It may write a file that it made read-only, as git does.
    open: async (path, write) =>
      writableFile(await folder.openFile(path, { write, asOwner: true }), view),
    make: (path, mode) => folder.make(path, view.allowed(mode, typeOf(mode))),
    symlink: (path, target) => folder.symlink(path, target),
    link: (from, to) => folder.link(from, to),
    rename: (from, to, flags) => folder.rename(from, to, flags),
    remove: (path, isFolder) => folder.remove(path, isFolder),
    async update(path, changes) {
      const { mode } = (await folder.stat(path)) ?? fail('ENOENT');
      await folder.update(path, view.changes(changes, typeOf(mode)));
    },
    sync: (path) => folder.sync(path),
  };
}
