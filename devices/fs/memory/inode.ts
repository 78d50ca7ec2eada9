import {
  copyFromRanges,
  copyToRanges,
  type DeviceRange,
  type FileChanges,
  totalLength,
} from 'belltrap';
import { type Attributes, FileType, type Owner, timestamp, typeOf } from '../file-system.js';
import { fail } from '../fs-error.js';
import { PAGE_BYTES } from '../protocol.js';

/** What each name costs, for itself and its file, besides the pages. */
export const RECORD_BYTES = 1024;

/** Counts the bytes that a folder takes, and refuses those past its size. */
export class Space {
  used = 0;

  constructor(readonly size: number) {}

  take(bytes: number): void {
    if (this.used + bytes > this.size) fail('ENOSPC');
    this.used += bytes;
  }

  free(bytes: number): void {
    this.used -= bytes;
  }
}

/** One file, folder or link in memory. A page that was never written takes no room. */
export class Inode {
  size = 0;
  /** How many names it has, and how often it is open. It is freed when both are 0. */
  nlink = 0;
  opens = 0;
  uid: number;
  gid: number;
  mtime = timestamp();
  atime = this.mtime;
  ctime = this.mtime;
  /** A file's data, or a link's target. */
  readonly pages = new Map<number, Buffer>();
  readonly entries: Map<string, Inode> | undefined;

  constructor(
    private readonly space: Space,
    readonly ino: number,
    public mode: number,
    { uid, gid }: Owner,
  ) {
    this.uid = uid;
    this.gid = gid;
    this.entries = typeOf(mode) === FileType.Folder ? new Map() : undefined;
  }

  /** A folder's `nlink` of 1 tells programs not to count its subfolders by it. */
  stat(): Attributes {
    const { mode, ino, size, nlink, uid, gid, atime, mtime, ctime } = this;
    const blocks = this.pages.size * (PAGE_BYTES / 512);
    return { mode, ino, size, blocks, nlink, uid, gid, atime, mtime, ctime };
  }

  update({ mode, uid = this.uid, gid = this.gid, atime, mtime }: FileChanges): void {
    this.ctime = timestamp();
    if (mode !== undefined) this.mode = typeOf(this.mode) | mode;
    if (atime) this.atime = atime === 'now' ? this.ctime : atime;
    if (mtime) this.mtime = mtime === 'now' ? this.ctime : mtime;
    this.uid = uid;
    this.gid = gid;
  }

  /** A copy of up to `length` bytes. */
  bytesAt(position: number, length: number): Buffer {
    const bytes = Buffer.alloc(Math.max(Math.min(length, this.size - position), 0));
    for (let done = 0; done < bytes.length;) {
      const within = (position + done) % PAGE_BYTES;
      this.pages.get(Math.floor((position + done) / PAGE_BYTES))?.copy(bytes, done, within);
      done += PAGE_BYTES - within;
    }
    return bytes;
  }

  /** Writes all of the bytes, or none. */
  setBytes(position: number, bytes: Buffer): void {
    if (bytes.length === 0) return;
    const first = Math.floor(position / PAGE_BYTES);
    const end = Math.ceil((position + bytes.length) / PAGE_BYTES);
    const indices = Array.from({ length: end - first }, (_, i) => first + i);
    const missing = indices.filter((index) => !this.pages.has(index));
    this.space.take(missing.length * PAGE_BYTES);
    for (const index of missing) this.pages.set(index, Buffer.alloc(PAGE_BYTES));
    let done = 0;
    for (const index of indices) {
      done += bytes.copy(this.pages.get(index)!, (position + done) % PAGE_BYTES, done);
    }
    this.size = Math.max(this.size, position + bytes.length);
    this.update({ mtime: 'now' });
  }

  read(ranges: readonly DeviceRange[], position: number): number {
    return copyToRanges(ranges, this.bytesAt(position, totalLength(ranges)));
  }

  write(ranges: readonly DeviceRange[], position: number): void {
    this.setBytes(position, copyFromRanges(ranges));
  }

  truncate(size: number): void {
    if (size < this.size) {
      for (const index of this.pages.keys()) {
        if (index * PAGE_BYTES < size) continue;
        this.pages.delete(index);
        this.space.free(PAGE_BYTES);
      }
      this.pages.get(Math.floor(size / PAGE_BYTES))?.fill(0, size % PAGE_BYTES);
    }
    this.size = size;
    this.update({ mtime: 'now' });
  }

  freeIfUnused(): void {
    if (this.nlink === 0 && this.opens === 0) this.truncate(0);
  }
}
