import { MemoryWindow } from './memory-window.js';

/** A typed array class, such as `Uint32Array`. */
export interface ViewConstructor<View> {
  new (buffer: ArrayBuffer, byteOffset: number, length: number): View;
  readonly BYTES_PER_ELEMENT: number;
}

/**
 * A checked, contiguous piece of guest memory; nothing is copied. The guest can change the bytes at
 * any time, so read a value once. Once its region is removed, the range and its views are unusable.
 */
export class DeviceRange {
  /** @internal */
  readonly window: MemoryWindow;
  /** @internal */
  readonly offset: number;
  readonly length: number;

  /** @internal */
  constructor(window: MemoryWindow, offset: number, length: number) {
    this.window = window;
    this.offset = offset;
    this.length = length;
  }

  /** A range over the device's own memory, for code that takes ranges. It has no guest address. */
  static wrap(bytes: Uint8Array): DeviceRange {
    const window = new MemoryWindow(bytes.buffer as ArrayBuffer, NaN, undefined);
    return new DeviceRange(window, bytes.byteOffset, bytes.length);
  }

  get guestAddress(): number {
    return this.window.guestAddress + this.offset;
  }

  bytes(): Uint8Array {
    return new Uint8Array(this.window.buffer, this.offset, this.length);
  }

  /** The ranges before and from `offset`, or nothing if that is not within this one. */
  splitAt(offset: number): [DeviceRange, DeviceRange] | undefined {
    if (!Number.isInteger(offset) || offset < 0 || offset > this.length) return undefined;
    return [
      new DeviceRange(this.window, this.offset, offset),
      new DeviceRange(this.window, this.offset + offset, this.length - offset),
    ];
  }

  /** The start of the range as `count` elements, or nothing if it is too short or misaligned. */
  view<View>(
    type: ViewConstructor<View>,
    count = Math.max(1, Math.floor(this.length / type.BYTES_PER_ELEMENT)),
  ): View | undefined {
    const width = type.BYTES_PER_ELEMENT;
    if (count * width > this.length || this.offset % width !== 0) return undefined;
    return new type(this.window.buffer, this.offset, count);
  }
}
