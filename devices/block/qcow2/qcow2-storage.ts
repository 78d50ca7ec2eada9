import { type DeviceRange, SerialExecutor } from 'belltrap';
import type { BlockStorage } from '../storage.js';
import { type ImageHeader, readHeader } from './header.js';
import type { ImageFile } from './image-file.js';
import { ImageReader } from './image-reader.js';
import { ImageWriter } from './image-writer.js';

/** Opens the backing file that an image names. */
export type BackingOpener = (named: ImageHeader['backing']) => Promise<BlockStorage | undefined>;

interface Loaded {
  readonly reader: ImageReader;
  readonly writer: ImageWriter | undefined;
}

/**
 * An image's tables, read at the first request after opening or `release`. Until then the file may
 * be another process's, such as the one that this is replacing.
 */
class Tables {
  loaded: Loaded | undefined = undefined;
  private readonly executor = new SerialExecutor();

  constructor(
    private readonly file: ImageFile,
    private readonly backing: BlockStorage | undefined,
  ) {}

  load(): Promise<Loaded> {
    return this.executor.run(async () => (this.loaded ??= await this.read()));
  }

  async read(): Promise<Loaded> {
    const reader = await ImageReader.load(this.file, this.backing);
    return { reader, writer: this.file.readOnly ? undefined : await ImageWriter.load(reader) };
  }

  change(work: (writer: ImageWriter) => Promise<unknown>): Promise<unknown> {
    const { loaded } = this;
    return loaded ? work(loaded.writer!) : this.load().then(({ writer }) => work(writer!));
  }

  release(): Promise<void> {
    return this.executor.run(async () => {
      const writer = this.loaded?.writer;
      this.loaded = undefined;
      await writer?.settle();
    });
  }
}

/** A qcow2 image as storage. Once this has succeeded, it owns the file and the backing. */
export async function qcow2Storage(
  file: ImageFile,
  openBacking: BackingOpener,
): Promise<BlockStorage> {
  const header = await readHeader(file);
  const backing = await openBacking(header.backing);
  const tables = new Tables(file, backing);
  try {
    await tables.read();
  } catch (error) {
    await backing?.close?.();
    throw error;
  }

  const read = (ranges: readonly DeviceRange[], offset: number): Promise<void> | undefined => {
    const { loaded } = tables;
    if (loaded === undefined) return tables.load().then(() => read(ranges, offset));
    const pending = loaded.reader.read(ranges, offset);
    return pending && (loaded.writer?.track(pending) ?? pending);
  };
  const reading = {
    size: header.size,
    blockSize: Math.max(file.blockSize, backing?.blockSize ?? 0),
    read,
    handover: { release: () => tables.release(), acquire: () => undefined },
    async close(): Promise<void> {
      try {
        await tables.release();
      } finally {
        await Promise.all([file.host.close(), backing?.close?.()]);
      }
    },
  };
  if (file.readOnly) return reading;

  const zero = (offset: number, length: number, unmap: boolean): Promise<unknown> =>
    tables.change((writer) => writer.writeZeroes(offset, length, unmap && file.sparse));
  const storage: BlockStorage & { size: number } = {
    ...reading,
    write: (ranges, offset) => tables.change((writer) => writer.write(ranges, offset)),
    flush: () => tables.loaded?.writer?.flush() ?? file.sync(),
    discard: file.sparse ? (offset, length) => zero(offset, length, true) : undefined,
    writeZeroes: zero,
    async resize(size) {
      await tables.change((writer) => writer.resize(storage.size, size));
      storage.size = size;
    },
  };
  return storage;
}
