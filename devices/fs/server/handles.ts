import type { FolderEntry } from 'belltrap';
import type { OpenFile } from '../file-system.js';
import { fail } from '../fs-error.js';
import { idSource } from './ids.js';
import type { Node } from './nodes.js';

export const MAX_HANDLES = 2 ** 16;
/** What the listings and whole contents of all handles may take, roughly, unless it is just one. */
const MAX_HELD_BYTES = 2 ** 28;
const ENTRY_BYTES = 128;

/** A file or a folder that the guest has open. */
export interface Handle {
  readonly id: number;
  readonly node: Node;
  readonly write: boolean;
  /** A folder has none. */
  readonly file?: OpenFile;
  /** What `file` reads, if the file system gave the whole of it. */
  readonly content?: Uint8Array;
  /** A folder's entries, as they were when the guest began to list them. */
  listing?: readonly FolderEntry[];
}

function weightOf({ content, listing }: Pick<Handle, 'content' | 'listing'>): number {
  return (content?.length ?? 0) + (listing?.length ?? 0) * ENTRY_BYTES;
}

/** The open handles, within bounds on their number and their memory. */
export class Handles {
  private readonly byId = new Map<number, Handle>();
  private readonly nextId = idSource();
  private heldBytes = 0;

  get size(): number {
    return this.byId.size;
  }

  [Symbol.iterator](): Iterator<Handle> {
    return this.byId.values();
  }

  get(id: number): Handle {
    return this.byId.get(id) ?? fail('EBADF');
  }

  add(parts: Omit<Handle, 'id'>, id = this.nextId()): Handle {
    if (this.size >= MAX_HANDLES) fail('ENFILE');
    this.hold(weightOf(parts));
    const handle = { id, ...parts };
    this.byId.set(id, handle);
    (handle.node.handles ??= new Set()).add(handle);
    return handle;
  }

  delete(handle: Handle): void {
    this.byId.delete(handle.id);
    handle.node.handles?.delete(handle);
    this.heldBytes -= weightOf(handle);
  }

  setListing(handle: Handle, listing: readonly FolderEntry[]): void {
    // It may have been released while the folder was being listed.
    this.get(handle.id);
    this.heldBytes -= weightOf(handle);
    handle.listing = undefined;
    this.hold(weightOf({ listing }));
    handle.listing = listing;
  }

  private hold(bytes: number): void {
    if (bytes > 0 && this.heldBytes > 0 && this.heldBytes + bytes > MAX_HELD_BYTES) fail('ENOMEM');
    this.heldBytes += bytes;
  }
}
