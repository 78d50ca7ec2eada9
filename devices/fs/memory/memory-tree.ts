import {
  type FileChanges,
  type FolderEntry,
  type FolderUsage,
  pathFromBytes,
  pathToBytes,
} from 'belltrap';
import {
  type Attributes,
  type FileSystem,
  FileType,
  type OpenFile,
  type Owner,
  RenameFlag,
} from '../file-system.js';
import { fail } from '../fs-error.js';
import { PAGE_BYTES } from '../protocol.js';
import { Inode, RECORD_BYTES, Space } from './inode.js';
import { restoreTree, saveTree, type Tree } from './saved-tree.js';

const SET_GROUP_ID = 0o2000;

/** A name in a folder, and what it leads to, if anything. */
interface Slot {
  readonly folder: Inode;
  readonly name: string;
  readonly inode: Inode | undefined;
}

/** A file system that lives in this process's memory. */
export class MemoryTree implements FileSystem {
  private tree: Tree;

  constructor(size: number, owner: Owner) {
    const space = new Space(size);
    const root = new Inode(space, 1, FileType.Folder | 0o755, owner);
    root.nlink = 1;
    this.tree = { space, root, lastIno: root.ino };
  }

  readonly state = {
    save: (): unknown => saveTree(this.tree),
    restore: (saved: unknown): void => {
      this.tree = restoreTree(saved, this.tree.space.size);
    },
  };

  stat(path: string): Attributes | undefined {
    return this.find(path)?.stat();
  }

  list(path: string): FolderEntry[] {
    const entries = this.get(path).entries ?? fail('ENOTDIR');
    return Array.from(entries, ([name, { mode, ino }]) => ({ name, mode, ino }));
  }

  open(path: string): OpenFile {
    const inode = this.get(path);
    if (inode.entries) fail('EISDIR');
    inode.opens++;
    return {
      read: (ranges, position) => inode.read(ranges, position),
      write: (ranges, position) => inode.write(ranges, position),
      truncate: (size) => inode.truncate(size),
      stat: () => inode.stat(),
      update: (changes) => inode.update(changes),
      close() {
        inode.opens--;
        inode.freeIfUnused();
      },
    };
  }

  readLink(path: string): string {
    return pathFromBytes(this.get(path).bytesAt(0, PAGE_BYTES));
  }

  /** `content` is a file's first data. */
  make(path: string, mode: number, owner: Owner, content: Buffer = Buffer.alloc(0)): void {
    const slot = this.freeSlot(path);
    const inode = new Inode(this.tree.space, ++this.tree.lastIno, mode, owner);
    if (slot.folder.mode & SET_GROUP_ID) {
      inode.gid = slot.folder.gid;
      if (inode.entries) inode.mode |= SET_GROUP_ID;
    }
    try {
      inode.setBytes(0, content);
      this.addName(slot, inode);
    } finally {
      inode.freeIfUnused();
    }
  }

  symlink(path: string, target: string, owner: Owner): void {
    this.make(path, FileType.Link | 0o777, owner, pathToBytes(target));
  }

  link(from: string, to: string): void {
    const inode = this.get(from);
    if (inode.entries) fail('EPERM');
    this.addName(this.freeSlot(to), inode);
  }

  rename(from: string, to: string, flags: number): void {
    const [source, target] = [this.slot(from), this.slot(to)];
    const moved = source.inode ?? fail('ENOENT');
    const other = target.inode;
    if (other && flags === RenameFlag.NoReplace) fail('EEXIST');
    if (other === moved) return;
    if (flags === RenameFlag.Exchange) {
      this.set(source, other ?? fail('ENOENT'));
    } else {
      if (other) this.remove(to, moved.entries !== undefined);
      this.set(source, undefined);
    }
    this.set(target, moved);
  }

  remove(path: string, folder: boolean): void {
    const slot = this.slot(path);
    const inode = slot.inode ?? fail('ENOENT');
    if (folder !== (inode.entries !== undefined)) fail(folder ? 'ENOTDIR' : 'EISDIR');
    if (inode.entries?.size) fail('ENOTEMPTY');
    this.set(slot, undefined);
    this.tree.space.free(RECORD_BYTES);
    inode.nlink--;
    inode.update({});
    inode.freeIfUnused();
  }

  update(path: string, changes: FileChanges): void {
    this.get(path).update(changes);
  }

  usage(): FolderUsage {
    const { size, used } = this.tree.space;
    const freeBlocks = Math.floor((size - used) / PAGE_BYTES);
    return {
      blockSize: PAGE_BYTES,
      blocks: Math.floor(size / PAGE_BYTES),
      freeBlocks,
      availableBlocks: freeBlocks,
      files: Math.floor(size / RECORD_BYTES),
      freeFiles: Math.floor((size - used) / RECORD_BYTES),
    };
  }

  private find(path: string): Inode | undefined {
    let inode: Inode | undefined = this.tree.root;
    for (const name of path.split('/')) if (name !== '') inode = inode?.entries?.get(name);
    return inode;
  }

  private get(path: string): Inode {
    return this.find(path) ?? fail('ENOENT');
  }

  private slot(path: string): Slot {
    const cut = path.lastIndexOf('/') + 1;
    const [folder, name] = [this.get(path.slice(0, cut)), path.slice(cut)];
    return { folder, name, inode: (folder.entries ?? fail('ENOTDIR')).get(name) };
  }

  private freeSlot(path: string): Slot {
    const slot = this.slot(path);
    return slot.inode ? fail('EEXIST') : slot;
  }

  private addName(slot: Slot, inode: Inode): void {
    this.tree.space.take(RECORD_BYTES);
    inode.nlink++;
    this.set(slot, inode);
  }

  private set({ folder, name }: Slot, inode: Inode | undefined): void {
    if (inode) folder.entries!.set(name, inode);
    else folder.entries!.delete(name);
    inode?.update({});
    folder.update({ mtime: 'now' });
  }
}
