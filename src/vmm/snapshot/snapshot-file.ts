// A snapshot's file: a header, packed pages, and the rest as protobuf (docs/snapshot-format.md).
import { closeSync, constants, fstatSync, openSync } from 'node:fs';
import { crc32 } from 'node:zlib';
import { BelltrapError, codeOf, reasonOf } from '../../base/errors.js';
import { field } from '../../base/field.js';
import { MiB } from '../../base/size.js';
import { struct } from '../../base/struct.js';
import type { Block, Contents, MachineState, Plan } from '../../generated/snapshot.js';
import { schema } from '../../generated/snapshot.js';
import { readWhole, writeWhole } from '../../sys/whole-io.js';
import { messageCodec } from '../../transport/grpc/message-codec.js';
import { checkSaved, SnapshotError } from '../errors.js';
import type { MemoryArea } from '../memory/memory-area.js';
import { inParallel, packBlock, sizeOfBlock, unpackBlock } from './blocks.js';
import { writeNewFile } from './new-file.js';
import { bytesIn, PageSet } from './page-set.js';
import { Progress, type Watcher } from './progress.js';

/** Of snapshots and of migrations. */
export const FORMAT_VERSION = 1;
export const MAX_STATE_BYTES = 512 * MiB;
const MAGIC = 'BELLSNAP';

export const Header = struct({
  magic: field.text(8),
  version: field.u32,
  /** CRC-32 of the rest of the header, and then of the contents. */
  checksum: field.u32,
  contentsOffset: field.u64,
  contentsSize: field.u64,
  reserved: field.pad(4064),
});
export const contentsCodec = messageCodec<Contents>(schema, 'belltrap.snapshot.v1.Contents');

const checksumOf = (header: Buffer, contents: Buffer): number =>
  crc32(contents, crc32(header.subarray(Header.offsets.contentsOffset)));

/** The header of a file that has `contents` at `contentsOffset`. */
export function headerFor(contents: Buffer, contentsOffset: number): Buffer {
  const place = { contentsOffset, contentsSize: contents.length };
  const header = Header.encode({ magic: MAGIC, version: FORMAT_VERSION, ...place });
  Header.write(header, 0, { checksum: checksumOf(header, contents) });
  return header;
}

export function checkVersion(version: number, what: string): void {
  if (version === FORMAT_VERSION) return;
  checkSaved(version > FORMAT_VERSION, 'its format');
  const cause = `${what} has format ${version}, and this Belltrap reads ${FORMAT_VERSION}`;
  throw new SnapshotError('NEWER_FORMAT', `${cause}: upgrade it`);
}

/** The memory must not change meanwhile. */
export function writeSnapshot(
  path: string,
  saved: { plan: Plan; state: MachineState; areas: readonly MemoryArea[] },
  watcher: Watcher,
): Promise<void> {
  return writeNewFile(path, async ({ fd }) => {
    const pages = PageSet.used(saved.areas);
    const progress = new Progress(watcher, pages.bytes);
    const blocks: Block[] = [];
    let end = Header.size;
    await inParallel(pages.blocks(), async (choice, buffer) => {
      const { block, data } = await packBlock(choice, buffer, true);
      if (data.length > 0 || block.zeros.length > 0) blocks.push(block);
      end += data.length;
      await writeWhole(fd, data, end - data.length);
      progress.advance(bytesIn(choice.map));
    });
    const contents = contentsCodec.encode({ plan: saved.plan, state: saved.state, blocks });
    await writeWhole(fd, contents, end);
    await writeWhole(fd, headerFor(contents, end), 0);
  });
}

async function readContents(fd: number, path: string): Promise<Contents> {
  const refuse = (why: string): Error =>
    new SnapshotError('BAD_SNAPSHOT', `${path} ${why}: use another`);
  const stats = fstatSync(fd);
  const header = Buffer.alloc(Header.size);
  if (stats.isFile()) await readWhole(fd, header.subarray(0, stats.size), 0);
  const { magic, version, checksum, contentsOffset, contentsSize } = Header.read(header);
  if (magic !== MAGIC) throw refuse('is no Belltrap snapshot');
  if (stats.size < Header.size) throw refuse('is truncated');
  checkVersion(version, path);
  const size = contentsOffset + contentsSize;
  if (size > stats.size) throw refuse(`is truncated, to ${stats.size} of ${size} bytes`);
  if (size < stats.size || contentsSize > MAX_STATE_BYTES) throw refuse('has been altered');
  const bytes = Buffer.alloc(Number(contentsSize));
  await readWhole(fd, bytes, Number(contentsOffset));
  if (checksumOf(header, bytes) !== checksum) throw refuse('has been altered');
  let contents;
  try {
    contents = contentsCodec.decode(bytes);
  } catch {
    throw refuse('holds a state that cannot be decoded');
  }
  const end = contents.blocks.reduce((sum, block) => sum + sizeOfBlock(block), Header.size);
  checkSaved(end === Number(contentsOffset), 'its list of blocks');
  return contents;
}

/** An open snapshot. All but its pages has been read and has the right checksum. */
export class SnapshotFile implements Disposable {
  private constructor(
    private readonly fd: number,
    readonly contents: Contents,
  ) {}

  static async open(path: string): Promise<SnapshotFile> {
    let fd;
    try {
      // Opening a pipe would block.
      fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    } catch (cause) {
      const message = `cannot open ${path} (${reasonOf(cause)}): name a snapshot's folder`;
      throw new BelltrapError(codeOf(cause) ?? 'EIO', message, { cause });
    }
    try {
      return new SnapshotFile(fd, await readContents(fd, path));
    } catch (error) {
      closeSync(fd);
      throw error;
    }
  }

  /** Checks each block, and puts it in memory that is as it starts. */
  async loadInto(areas: readonly MemoryArea[], watcher: Watcher): Promise<void> {
    const total = this.contents.blocks.reduce((sum, block) => sum + sizeOfBlock(block), 0);
    const progress = new Progress(watcher, total);
    await inParallel(this.placed(), async ({ block, position, size }, buffer) => {
      const data = buffer.subarray(0, size);
      await readWhole(this.fd, data, position);
      await unpackBlock(areas, { block, data });
      progress.advance(size);
    });
  }

  [Symbol.dispose](): void {
    closeSync(this.fd);
  }

  private *placed(): Generator<{ block: Block; position: number; size: number }> {
    let position = Header.size;
    for (const block of this.contents.blocks) {
      const size = sizeOfBlock(block);
      yield { block, position, size };
      position += size;
    }
  }
}
