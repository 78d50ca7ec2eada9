import { BelltrapError } from '../base/errors.js';
import { alignUp } from '../base/size.js';

/** A test that asks more of the kit than it has, or a device that did not keep to the protocol. */
export class TestKitError extends BelltrapError<
  'OUT_OF_MEMORY' | 'QUEUE_FULL' | 'BAD_USED_ELEMENT' | 'NEVER_RETURNED'
> {}

/** Hands out guest addresses. Blocks are powers of two, aligned to their size up to a page. */
export class Allocator {
  private readonly freed = new Map<number, number[]>();

  constructor(
    private next: number,
    private readonly end: number,
  ) {}

  allocate(length: number): number {
    const size = blockSize(length);
    const reused = this.freed.get(size)?.pop();
    if (reused !== undefined) return reused;
    const address = alignUp(this.next, Math.min(size, 4096));
    if (address + size > this.end) {
      throw new TestKitError('OUT_OF_MEMORY', `no room for ${length} bytes: raise memorySize`);
    }
    this.next = address + size;
    return address;
  }

  free(address: number, length: number): void {
    const size = blockSize(length);
    if (!this.freed.has(size)) this.freed.set(size, []);
    this.freed.get(size)!.push(address);
  }
}

function blockSize(length: number): number {
  return 2 ** Math.ceil(Math.log2(Math.max(length, 16)));
}
