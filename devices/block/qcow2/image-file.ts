import { DeviceRange, type HostFile, sliceRanges, totalLength } from 'belltrap';
import { ImageError } from '../image-error.js';
import { SECTOR_SIZE } from '../protocol.js';
import { zeroFile } from '../raw-storage.js';
import { Header, type Span, widen } from './format.js';

export interface ImageFileOptions {
  /** False to keep the space of clusters that are freed. */
  readonly sparse?: boolean;
  /** False for a file that is thrown away, and so need not outlast a crash of the host. */
  readonly durable?: boolean;
}

/** Sets every byte of the ranges to zero. */
export function fillWithZeros(ranges: readonly DeviceRange[]): void {
  for (const range of ranges) range.bytes().fill(0);
}

/** The file under a qcow2 image. It reads as zeros past its end, where a last cluster may stop. */
export class ImageFile {
  readonly readOnly: boolean;
  /** The least that can be written. */
  readonly blockSize: number;
  readonly sparse: boolean;
  /** The file's length. */
  end = 0;
  private readonly durable: boolean;
  private lastSync: Promise<unknown> = Promise.resolve();
  private nextSync: Promise<void> | undefined;

  constructor(
    readonly host: HostFile,
    private readonly name: string,
    { sparse = true, durable = true }: ImageFileOptions = {},
  ) {
    this.readOnly = host.readOnly;
    this.blockSize = Math.max(host.alignment, SECTOR_SIZE);
    this.sparse = sparse;
    this.durable = durable;
  }

  /** Looks at the file's length again. */
  measure(): void {
    this.end = this.host.size();
  }

  /** Gives no promise if the bytes were in the page cache. */
  readInto(ranges: readonly DeviceRange[], offset: number): Promise<void> | undefined {
    const count = this.host.read(ranges, offset);
    if (typeof count !== 'number') {
      return count.then((late) => fillWithZeros(sliceRanges(ranges, late)));
    }
    if (count < totalLength(ranges)) fillWithZeros(sliceRanges(ranges, count));
    return undefined;
  }

  /** A copy of any span, however it is aligned. */
  async read(span: Span): Promise<Buffer> {
    const whole = widen(span, this.blockSize);
    const bytes = Buffer.alloc(whole.length);
    await this.readInto([DeviceRange.wrap(bytes)], whole.offset);
    const start = span.offset - whole.offset;
    return bytes.subarray(start, start + span.length);
  }

  /** Writes whole blocks. */
  async write(bytes: Uint8Array, offset: number): Promise<void> {
    await this.host.write([DeviceRange.wrap(bytes)], offset);
    this.end = Math.max(this.end, offset + bytes.length);
  }

  /** Changes a few bytes. The caller sees to it that nobody else is changing their blocks. */
  async patch(bytes: Uint8Array, offset: number): Promise<void> {
    const whole = widen({ offset, length: bytes.length }, this.blockSize);
    const blocks = await this.read(whole);
    blocks.set(bytes, offset - whole.offset);
    await this.write(blocks, whole.offset);
  }

  /** Changes fields of the header, all or none: they share a sector. */
  async updateHeader(fields: Parameters<typeof Header.encode>[0]): Promise<void> {
    const block = await this.read({ offset: 0, length: this.blockSize });
    Header.write(block, 0, fields);
    await this.write(block, 0);
  }

  /** Makes a span read as zeros. With `unmap`, a sparse file gives up its space. */
  zero({ offset, length }: Span, unmap: boolean): Promise<void> {
    return zeroFile(this.host, offset, length, unmap && this.sparse);
  }

  /** Makes unused clusters ready: within the file, and zero. */
  async prepare(span: Span): Promise<void> {
    const [usedBefore, end] = [span.offset < this.end, span.offset + span.length];
    if (end > this.end) await this.truncate(end);
    if (usedBefore) await this.zero(span, true);
  }

  async truncate(length: number): Promise<void> {
    await this.host.truncate(length);
    this.end = length;
  }

  /** Makes every finished write durable. Those who ask during one sync share the next. */
  sync(): Promise<void> {
    if (!this.durable) return Promise.resolve();
    if (this.nextSync) return this.nextSync;
    const next = this.lastSync.then(() => {
      this.nextSync = undefined;
      return this.host.sync();
    });
    this.lastSync = next.catch(() => undefined);
    return (this.nextSync = next);
  }

  /** `why` follows the file's name. */
  refuse(why: string): ImageError {
    return new ImageError('BAD_IMAGE', `${this.name} ${why}`);
  }

  damaged(how: string): ImageError {
    return this.refuse(`is damaged, since ${how}: run 'qemu-img check' on it`);
  }
}
