import type { Allocator } from './allocator.js';
import type { ClusterMap } from './cluster-map.js';
import { Entry, entryFor, MAX_L1_BYTES, offsetIn, OWNED, type Span, widen } from './format.js';
import { type ImageHeader, l1BytesFor } from './header.js';
import type { ImageFile } from './image-file.js';
import type { TableGuard } from './table-guard.js';

/**
 * Changes the L1 and L2 tables. The file changes first and the cache after it, so no request can
 * complete on the strength of an entry that a kill would lose.
 */
export class MapWriter {
  private l1Offset: number;

  constructor(
    private readonly file: ImageFile,
    private readonly header: ImageHeader,
    private readonly map: ClusterMap,
    private readonly allocator: Allocator,
    private readonly guard: TableGuard,
  ) {
    const { clusterSize: length, l1 } = header;
    this.l1Offset = l1.offset;
    for (let at = 0; at < map.l1.length; at += Entry.size) {
      const offset = offsetIn(Entry.read(map.l1, at));
      if (offset !== 0 && offset < file.end && offset % length === 0) guard.add({ offset, length });
    }
  }

  /** Sets the entries of `count` clusters within one extent. */
  set(offset: number, count: number, entryOf: (index: number) => Entry): Promise<void> {
    const entries = Buffer.alloc(count * Entry.size);
    for (let i = 0; i < count; i++) Entry.write(entries, i * Entry.size, entryOf(i));
    return this.map.executor.run(async () => {
      const table = await this.ownTable(offset);
      await this.file.patch(entries, table + this.map.placeInTable(offset));
      this.map.refresh(offset, entries);
    });
  }

  /** Lengthens the L1 table, if it must, to cover a disk of `size` bytes. */
  cover(size: number): Promise<void> {
    const { file, map } = this;
    const length = l1BytesFor(size, this.header.clusterSize);
    if (length > MAX_L1_BYTES) throw file.refuse('cannot be that large with its cluster size');
    return map.executor.run(async () => {
      if (length <= map.l1.length) return;
      const old = { offset: this.l1Offset, length: map.l1.length };
      const whole = widen({ offset: 0, length }, this.header.clusterSize);
      const place = await this.allocator.allocateWhole(whole.length);
      const table = Buffer.concat([map.l1], place.length);
      await file.write(table, place.offset);
      await file.sync();
      await file.updateHeader({ l1Offset: place.offset, l1Entries: length / Entry.size });
      map.l1 = table.subarray(0, length);
      this.l1Offset = place.offset;
      this.replace(old, place);
    });
  }

  /** Where the L2 table for `offset` is, once it exists and no snapshot shares it. */
  private async ownTable(offset: number): Promise<number> {
    const { file, map } = this;
    const old = map.tableAt(offset);
    if (this.guard.claimsOn(old) > 1) throw file.damaged('two of its tables overlap');
    if (old.owned) return old.offset;
    const table = await this.allocator.allocate(old.length);
    if (old.offset !== 0) {
      await file.write(await file.read(old), table.offset);
      await file.sync();
    }
    const entry = Entry.encode(entryFor(table.offset, OWNED));
    const at = Math.floor(offset / map.tableCovers) * Entry.size;
    await file.patch(entry, this.l1Offset + at);
    map.l1.set(entry, at);
    this.replace(old, table);
    return table.offset;
  }

  private replace(old: Span, table: Span): void {
    this.guard.add(table);
    if (old.offset === 0 || old.length === 0) return;
    this.guard.remove(old);
    this.allocator.retire(old);
  }
}
