import { BlockState } from './protocol.js';

/** Which blocks of the region are plugged. */
export class BlockMap {
  plugged = 0;
  private readonly blocks: Buffer;

  constructor(readonly length: number) {
    this.blocks = Buffer.alloc(length);
  }

  contains(first: number, count: number): boolean {
    const whole = Number.isInteger(first) && Number.isInteger(count);
    return whole && first >= 0 && count > 0 && first + count <= this.length;
  }

  stateOf(first: number, count: number): number {
    const some = this.blocks.subarray(first, first + count);
    if (!some.includes(0)) return BlockState.Plugged;
    return some.includes(1) ? BlockState.Mixed : BlockState.Unplugged;
  }

  set(first: number, count: number, plugged: boolean): void {
    for (let i = first; i < first + count; i++) this.plugged += Number(plugged) - this.blocks[i]!;
    this.blocks.fill(Number(plugged), first, first + count);
  }

  /** Each run of plugged blocks, as its first block and its count. */
  runs(): [number, number][] {
    const runs: [number, number][] = [];
    for (let first = this.blocks.indexOf(1); first >= 0;) {
      const gap = this.blocks.indexOf(0, first);
      const end = gap < 0 ? this.length : gap;
      runs.push([first, end - first]);
      first = this.blocks.indexOf(1, end);
    }
    return runs;
  }

  /** A map with what `runs` gave, which is not trusted. */
  static restore(length: number, runs: unknown): BlockMap {
    const map = new BlockMap(length);
    let end = 0;
    for (const run of Array.isArray(runs) ? (runs as unknown[]) : [undefined]) {
      const [first = NaN, count = NaN] = Array.isArray(run) ? (run as number[]) : [];
      if (!map.contains(first, count) || first < end) {
        throw new Error('its plugged blocks are out of order, or outside the region');
      }
      map.set(first, count, true);
      end = first + count;
    }
    return map;
  }
}
