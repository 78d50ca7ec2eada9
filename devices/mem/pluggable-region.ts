import {
  ConfigSpace,
  formatSize,
  type GuestMemory,
  MemoryError,
  releaseMemory,
  UsageError,
} from 'belltrap';
import { BlockMap } from './block-map.js';
import { BlockState, Config, type Request, RequestType, ResponseType } from './protocol.js';

/** Where the region is, and how it is divided. */
export interface Geometry {
  readonly address: number;
  readonly size: number;
  readonly blockSize: number;
}

type Answer = { type: number; state?: number };

/** A range of guest addresses whose blocks the driver plugs and unplugs (section 5.15.6). */
export class PluggableRegion {
  readonly config: ConfigSpace<typeof Config.fields>;
  private blocks: BlockMap;

  constructor(private readonly geometry: Geometry) {
    const { address, size, blockSize } = geometry;
    this.blocks = new BlockMap(size / blockSize);
    this.config = new ConfigSpace(Config, {
      blockSize,
      address,
      regionSize: size,
      usableSize: size,
    });
  }

  /** Asks the driver to have this much plugged. */
  request(size: unknown): void {
    const { size: most, blockSize } = this.geometry;
    if (typeof size !== 'number' || size < 0 || size > most || size % blockSize !== 0) {
      const rule = `a multiple of ${formatSize(blockSize)}, up to ${formatSize(most)}`;
      throw new UsageError(`the plugged size must be ${rule}, and is ${String(size)}`);
    }
    this.config.update({ requestedSize: size });
  }

  /** With `replayed`, a process that died may have carried the request out already. */
  async answer(
    request: ReturnType<typeof Request.read>,
    memory: GuestMemory,
    replayed: boolean,
  ): Promise<Answer> {
    const { type, blocks: count } = request;
    if (type === RequestType.UnplugAll) return this.unplug(0, this.blocks.length, memory);
    const first = (Number(request.address) - this.geometry.address) / this.geometry.blockSize;
    if (type > RequestType.State || !this.blocks.contains(first, count)) {
      return { type: ResponseType.Error };
    }
    const state = this.blocks.stateOf(first, count);
    if (type === RequestType.State) return { type: ResponseType.Ack, state };
    const wanted = type === RequestType.Plug ? BlockState.Plugged : BlockState.Unplugged;
    if (state === wanted && replayed) return { type: ResponseType.Ack };
    if (state === wanted || state === BlockState.Mixed) return { type: ResponseType.Error };
    return type === RequestType.Plug ? this.plug(first, count) : this.unplug(first, count, memory);
  }

  save(): unknown {
    const { requestedSize } = this.config.values;
    return { ...this.geometry, requestedSize, plugged: this.blocks.runs() };
  }

  restore(state: unknown): void {
    const saved = Object(state) as Record<string, unknown>;
    for (const [name, value] of Object.entries(this.geometry)) {
      if (saved[name] !== value) throw new Error(`its ${name} was ${String(saved[name])}`);
    }
    const blocks = BlockMap.restore(this.blocks.length, saved.plugged);
    this.request(saved.requestedSize);
    this.blocks = blocks;
    this.publish();
  }

  private plug(first: number, count: number): Answer {
    const after = (this.blocks.plugged + count) * this.geometry.blockSize;
    if (after > this.config.values.requestedSize) return { type: ResponseType.Nack };
    this.blocks.set(first, count, true);
    this.publish();
    return { type: ResponseType.Ack };
  }

  private async unplug(first: number, count: number, memory: GuestMemory): Promise<Answer> {
    const { address, blockSize } = this.geometry;
    try {
      await releaseMemory(memory, address + first * blockSize, count * blockSize);
    } catch (error) {
      if (error instanceof MemoryError) return { type: ResponseType.Error };
      throw error;
    }
    this.blocks.set(first, count, false);
    this.publish();
    return { type: ResponseType.Ack };
  }

  private publish(): void {
    const pluggedSize = this.blocks.plugged * this.geometry.blockSize;
    this.config.update({ pluggedSize }, { silent: true });
  }
}
